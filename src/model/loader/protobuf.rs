//! Parses enough of Protocol Buffers to read a SentencePiece model.

/// A model has a field for each token. Each takes 32 bytes in memory, and may take two on disk.
pub const MAX_FIELDS: usize = 1 << 20;

/// A field's value. What it means is up to the message.
#[derive(Clone, Copy)]
pub enum Field<'a> {
    Integer(u64),
    Float(f32),
    /// Text, an inner message, or a 64-bit number.
    Bytes(&'a [u8]),
}

/// A message's fields with their numbers, in order; `None` if the bytes are not a message, or one
/// with too many.
pub fn fields(mut bytes: &[u8]) -> Option<Vec<(u64, Field<'_>)>> {
    let mut fields = Vec::new();
    while !bytes.is_empty() {
        if fields.len() == MAX_FIELDS {
            return None;
        }
        let tag = integer(&mut bytes)?;
        let field = match tag & 7 {
            0 => Field::Integer(integer(&mut bytes)?),
            1 => Field::Bytes(bytes.split_off(..8)?),
            2 => {
                let length = usize::try_from(integer(&mut bytes)?).ok()?;
                Field::Bytes(bytes.split_off(..length)?)
            }
            5 => Field::Float(f32::from_le_bytes(bytes.split_off(..4)?.try_into().ok()?)),
            _ => return None,
        };
        fields.push((tag >> 3, field));
    }
    Some(fields)
}

/// Seven bits a byte, lowest first; the eighth says that more follow.
fn integer(bytes: &mut &[u8]) -> Option<u64> {
    let mut value = 0;
    for shift in (0..u64::BITS).step_by(7) {
        let byte = *bytes.split_off_first()?;
        value |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(value);
        }
    }
    None
}
