//! Parses the start of a GGUF file: its metadata and its list of tensors.

use std::fs::File;
use std::io::{BufReader, Read};
use std::path::{Path, PathBuf};

use serde_json::{Map, Value};

use super::metadata::{Metadata, decimal};
use crate::model::loader::faults::{FETCH_AGAIN, cut_short, damaged, unreadable};
use crate::model::loader::gguf_names::is_named;
use crate::{Error, Result};

/// Ten times the header of Llama 3. In a large file, the size alone would bound too little.
const MAX_HEADER_BYTES: u64 = 100_000_000;
/// Keys, tensors and items of lists, which are larger in memory than on disk. Llama 3 has an
/// eighth.
const MAX_ITEMS: u64 = 1 << 22;
/// Keys, and tensors, each of which takes more than an item of a list.
const MAX_ENTRIES: u64 = 1 << 16;
/// The format's own limit.
const MAX_DIMENSIONS: u32 = 4;
const DEFAULT_ALIGNMENT: u32 = 32;
const LIST: u32 = 9;

/// What a file says of itself. Its tensors are not checked yet.
pub struct GgufHeader {
    pub metadata: Metadata,
    pub entries: Vec<TensorEntry>,
    pub file_bytes: u64,
}

/// One line of the list of tensors.
pub struct TensorEntry {
    pub name: String,
    /// Outermost first, which is the reverse of the file's order.
    pub shape: Vec<usize>,
    pub type_id: u32,
    /// From the start of the file.
    pub start: u64,
}

impl GgufHeader {
    /// Reads versions 2 and 3, which differ only in that 3 may be big-endian.
    pub fn read(path: &Path) -> Result<GgufHeader> {
        let mut reader = Reader::open(path)?;
        reader.check_format()?;
        let (tensors, keys) = (reader.entries()?, reader.entries()?);
        let mut values = Map::new();
        for _ in 0..keys {
            let (key, type_id) = (reader.name()?, reader.u32()?);
            if values.contains_key(&key) {
                return Err(damaged(path, format!("it has the key {key} twice")));
            }
            values.insert(key, reader.value(type_id)?);
        }
        let metadata = Metadata::new(path, values);
        let entries = (0..tensors).map(|_| reader.entry());
        let mut entries = entries.collect::<Result<Vec<_>>>()?;

        let alignment = metadata.get("general.alignment")?;
        let alignment = u64::from(alignment.unwrap_or(DEFAULT_ALIGNMENT));
        let is_aligned = |entry: &TensorEntry| entry.start.is_multiple_of(alignment);
        if !alignment.is_power_of_two() || !entries.iter().all(is_aligned) {
            return Err(damaged(path, "its tensors are not aligned"));
        }
        let data_start = reader.position.next_multiple_of(alignment);
        for entry in &mut entries {
            entry.start = entry.start.saturating_add(data_start);
        }
        Ok(GgufHeader {
            metadata,
            entries,
            file_bytes: reader.file_bytes,
        })
    }
}

/// Checks every length against what is left of the file before it allocates.
struct Reader {
    path: PathBuf,
    file: BufReader<File>,
    file_bytes: u64,
    position: u64,
    items: u64,
}

impl Reader {
    fn open(path: &Path) -> Result<Reader> {
        let io_error = |cause| unreadable(path, cause);
        let file = File::open(path).map_err(io_error)?;
        Ok(Reader {
            path: path.to_owned(),
            file_bytes: file.metadata().map_err(io_error)?.len(),
            file: BufReader::new(file),
            position: 0,
            items: 0,
        })
    }

    fn check_format(&mut self) -> Result<()> {
        let convert = "convert the model again with a current llama.cpp";
        let (kind, advice) = match &self.bytes::<8>()? {
            b"GGUF\x02\0\0\0" | b"GGUF\x03\0\0\0" => return Ok(()),
            b"GGUF\0\0\0\x03" => ("a big-endian GGUF file".into(), "use a little-endian one"),
            &[b'G', b'G', b'U', b'F', a, b, c, d] => {
                let version = u32::from_le_bytes([a, b, c, d]);
                (format!("GGUF version {version}, not 2 or 3"), convert)
            }
            b"version " => (
                "a Git LFS pointer".into(),
                "run `git lfs pull` in its folder",
            ),
            _ if is_named(&self.path.to_string_lossy()) => ("not GGUF".into(), FETCH_AGAIN),
            _ => (
                "a single file that is not GGUF".into(),
                "name a folder that holds config.json and safetensors weights",
            ),
        };
        let path = self.path.display();
        Err(Error::Input(format!("{path} is {kind}; {advice}")))
    }

    fn entry(&mut self) -> Result<TensorEntry> {
        let (name, dimensions) = (self.name()?, self.u32()?);
        if !(1..=MAX_DIMENSIONS).contains(&dimensions) {
            let cause = format!("the tensor {name} has {dimensions} dimensions");
            return Err(damaged(&self.path, cause));
        }
        let mut shape = vec![0; dimensions as usize];
        for length in shape.iter_mut().rev() {
            *length = usize::try_from(self.u64()?).unwrap_or(usize::MAX);
        }
        Ok(TensorEntry {
            name,
            shape,
            type_id: self.u32()?,
            start: self.u64()?,
        })
    }

    /// What JSON cannot hold (NaN, broken UTF-8) becomes null, an error only for a key that is
    /// read.
    fn value(&mut self, type_id: u32) -> Result<Value> {
        Ok(match type_id {
            0 => u8::from_le_bytes(self.bytes()?).into(),
            1 => i8::from_le_bytes(self.bytes()?).into(),
            2 => u16::from_le_bytes(self.bytes()?).into(),
            3 => i16::from_le_bytes(self.bytes()?).into(),
            4 => self.u32()?.into(),
            5 => i32::from_le_bytes(self.bytes()?).into(),
            6 => decimal(f32::from_le_bytes(self.bytes()?)),
            7 => (self.bytes()? != [0]).into(),
            8 => self.text()?.into(),
            LIST => match self.u32()? {
                LIST => return Err(damaged(&self.path, "it has a list of lists")),
                item => (0..self.count()?)
                    .map(|_| self.value(item))
                    .collect::<Result<_>>()?,
            },
            10 => self.u64()?.into(),
            11 => i64::from_le_bytes(self.bytes()?).into(),
            12 => f64::from_le_bytes(self.bytes()?).into(),
            _ => {
                let cause = format!("it has a value of the unknown type {type_id}");
                return Err(damaged(&self.path, cause));
            }
        })
    }

    /// A key or a tensor's name, which errors quote.
    fn name(&mut self) -> Result<String> {
        let is_name = |name: &String| name.len() <= 0xffff && !name.contains(char::is_control);
        (self.text()?.filter(is_name)).ok_or_else(|| damaged(&self.path, "a name is not text"))
    }

    fn text(&mut self) -> Result<Option<String>> {
        let length = self.u64()?;
        self.expect(length)?;
        let mut bytes = vec![0; length as usize];
        self.fill(&mut bytes)?;
        Ok(String::from_utf8(bytes).ok())
    }

    /// The number of items that follow, each of at least a byte.
    fn count(&mut self) -> Result<u64> {
        let count = self.u64()?;
        self.expect(count)?;
        self.items += count;
        if self.items > MAX_ITEMS {
            return Err(damaged(
                &self.path,
                format!("its header lists too many items, over {MAX_ITEMS}"),
            ));
        }
        Ok(count)
    }

    /// The number of keys, or of tensors.
    fn entries(&mut self) -> Result<u64> {
        let count = self.count()?;
        if count > MAX_ENTRIES {
            let cause = format!("it has too many keys or tensors, over {MAX_ENTRIES}");
            return Err(damaged(&self.path, cause));
        }
        Ok(count)
    }

    fn u32(&mut self) -> Result<u32> {
        self.bytes().map(u32::from_le_bytes)
    }

    fn u64(&mut self) -> Result<u64> {
        self.bytes().map(u64::from_le_bytes)
    }

    fn bytes<const COUNT: usize>(&mut self) -> Result<[u8; COUNT]> {
        let mut bytes = [0; COUNT];
        self.expect(COUNT as u64)?;
        self.fill(&mut bytes)?;
        Ok(bytes)
    }

    fn fill(&mut self, bytes: &mut [u8]) -> Result<()> {
        self.position += bytes.len() as u64;
        (self.file.read_exact(bytes)).map_err(|cause| unreadable(&self.path, cause))
    }

    fn expect(&self, bytes: u64) -> Result<()> {
        match self.position.saturating_add(bytes) {
            end if end > MAX_HEADER_BYTES => Err(damaged(
                &self.path,
                format!("its header is too long, over {MAX_HEADER_BYTES} bytes"),
            )),
            end if end > self.file_bytes => Err(cut_short(&self.path, self.file_bytes, end)),
            _ => Ok(()),
        }
    }
}
