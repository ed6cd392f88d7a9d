//! Plain loops, compiled once for each set of vector instructions and picked at run time.

/// Evaluates a block with the processor's widest vectors. What it calls gets them only if inlined.
macro_rules! vectorised {
    ($($body:tt)*) => {
        $crate::simd::dispatch(#[inline(always)] || { $($body)* })
    };
}

pub(crate) use vectorised;

#[inline(always)]
pub fn dispatch<T>(kernel: impl FnOnce() -> T) -> T {
    #[cfg(target_arch = "x86_64")]
    if let Some(avx512) = pulp::x86::V4::try_new() {
        return avx512.vectorize(kernel);
    } else if let Some(avx2) = pulp::x86::V3::try_new() {
        return avx2.vectorize(kernel);
    }
    kernel()
}

/// A loop with the processor's widest vectors. `body` should be a `move` closure: the compiler
/// reloads a borrowed number after every store, and then does not vectorise.
#[inline(always)]
pub fn for_each<I: Iterator>(items: I, body: impl FnMut(I::Item)) {
    vectorised! {
        let mut body = body;
        for item in items {
            body(item);
        }
    }
}

/// The inner product in Z/2^64.
pub fn dot(left: &[u64], right: &[u64]) -> u64 {
    vectorised! {
        let mut sum = 0u64;
        for (left, right) in left.iter().zip(right) {
            sum = sum.wrapping_add(left.wrapping_mul(*right));
        }
        sum
    }
}
