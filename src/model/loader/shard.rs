//! Reads one safetensors file, a tensor at a time.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use half::{bf16, f16};
use safetensors::Dtype;
use safetensors::tensor::{Metadata, TensorInfo};

use super::FileLimit;
use super::faults::{
    FETCH_AGAIN, check_finite, check_shape, cut_short, damaged, too_large, unreadable,
};
use crate::{Error, Result};

/// The file begins with its header's length, in this many bytes.
const LENGTH_BYTES: u64 = 8;
/// The format's own limit; anything longer is another kind of file.
const FORMAT_HEADER_BYTES: u64 = 100_000_000;
/// Values converted at once, so that a tensor is never in memory twice.
const CHUNK_VALUES: usize = 1 << 16;

/// A file whose header is sound and whose length matches it.
#[derive(Debug)]
pub struct Shard {
    path: PathBuf,
    header: Metadata,
    data_start: u64,
}

impl Shard {
    /// Reads and checks the header.
    pub fn open(path: PathBuf) -> Result<Shard> {
        let io_error = |cause| unreadable(&path, cause);
        let mut file = File::open(&path).map_err(io_error)?;
        let size = file.metadata().map_err(io_error)?.len();
        let expect = |needed: u64| {
            if size >= needed {
                return Ok(());
            }
            Err(cut_short(&path, size, needed))
        };

        expect(LENGTH_BYTES)?;
        let mut start = [0; LENGTH_BYTES as usize];
        file.read_exact(&mut start).map_err(io_error)?;
        let header_bytes = u64::from_le_bytes(start);
        if header_bytes > FORMAT_HEADER_BYTES || start.starts_with(b"GGUF") {
            return Err(other_format(&path, &start));
        }

        let data_start = LENGTH_BYTES + header_bytes;
        expect(data_start)?;
        let limit = FileLimit::TENSOR_LIST;
        if header_bytes > limit.bytes as u64 {
            let excess = format!("a header of over {} MiB", limit.bytes >> 20);
            return Err(too_large(&path, excess));
        }
        let mut header = vec![0; header_bytes as usize];
        file.read_exact(&mut header).map_err(io_error)?;
        // Parsing also checks that the tensors' shapes fit their offsets, which leave no gap.
        let header: Metadata = limit.parse(&path, &header)?;

        let end = data_start.saturating_add(header.data_len() as u64);
        expect(end)?;
        if size > end {
            return Err(damaged(&path, "it goes on after its last tensor"));
        }

        let shard = Shard {
            path,
            header,
            data_start,
        };
        shard.check_types()?;
        Ok(shard)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Whether this file holds the tensor.
    pub fn contains(&self, name: &str) -> bool {
        self.header.info(name).is_some()
    }

    /// The tensor's values, or `None` if this file does not hold it.
    pub fn read(&self, name: &str, shape: &[usize]) -> Option<Result<Vec<f32>>> {
        let info = self.header.info(name)?;
        Some(self.read_checked(name, info, shape))
    }

    /// Only weights must be floats: checkpoints also carry masks and indices that nobody reads.
    fn check_types(&self) -> Result<()> {
        let is_float = |dtype| matches!(dtype, Dtype::F32 | Dtype::F16 | Dtype::BF16);
        let tensors = self.header.tensors().into_iter();
        let unsupported = tensors
            .filter(|(name, info)| name.ends_with("weight") && !is_float(info.dtype))
            .min_by_key(|(_, info)| info.data_offsets);
        match unsupported {
            Some((name, info)) => Err(self.unsupported(&name, info.dtype)),
            None => Ok(()),
        }
    }

    fn read_checked(&self, name: &str, info: &TensorInfo, shape: &[usize]) -> Result<Vec<f32>> {
        check_shape(&self.path, name, &info.shape, shape)?;
        let values = match info.dtype {
            Dtype::F32 => self.convert(info, f32::from_le_bytes),
            Dtype::F16 => self.convert(info, |bytes| f16::from_le_bytes(bytes).to_f32()),
            Dtype::BF16 => self.convert(info, |bytes| bf16::from_le_bytes(bytes).to_f32()),
            other => return Err(self.unsupported(name, other)),
        };
        let values = values.map_err(|cause| unreadable(&self.path, cause))?;
        check_finite(&self.path, name, &values)?;
        Ok(values)
    }

    fn convert<const WIDTH: usize>(
        &self,
        info: &TensorInfo,
        to_float: impl Fn([u8; WIDTH]) -> f32,
    ) -> io::Result<Vec<f32>> {
        let (start, end) = info.data_offsets;
        let count = (end - start) / WIDTH;
        let mut file = File::open(&self.path)?;
        file.seek(SeekFrom::Start(self.data_start + start as u64))?;

        let mut values = Vec::with_capacity(count);
        let mut buffer = vec![[0; WIDTH]; CHUNK_VALUES.min(count)];
        while values.len() < count {
            let chunk = &mut buffer[..CHUNK_VALUES.min(count - values.len())];
            file.read_exact(chunk.as_flattened_mut())?;
            values.extend(chunk.iter().copied().map(&to_float));
        }
        Ok(values)
    }

    fn unsupported(&self, name: &str, dtype: Dtype) -> Error {
        Error::Input(format!(
            "the tensor {name} in {} has the unsupported type {dtype:?}; \
             use a float32, float16 or bfloat16 checkpoint",
            self.path.display()
        ))
    }
}

/// Names what the file is instead, going by its first bytes.
fn other_format(path: &Path, start: &[u8]) -> Error {
    let convert = "save the model as safetensors with `save_pretrained` in transformers";
    let (kind, advice) = match start {
        b"version " => ("a Git LFS pointer", "run `git lfs pull` in its folder"),
        [b'G', b'G', b'U', b'F', ..] => ("a GGUF file", "give it the ending .gguf"),
        [b'P', b'K', ..] => ("a PyTorch archive", convert),
        _ => ("in an unknown format", FETCH_AGAIN),
    };
    Error::Input(format!(
        "{} is {kind}, not safetensors; {advice}",
        path.display()
    ))
}
