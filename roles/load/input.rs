//! A file's bytes, which can be read any number of times.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::{Path, PathBuf};

use flate2::read::MultiGzDecoder;
use indicatif::ProgressBar;
use shoal::{Error, Result};

use super::bad_file;

#[derive(Clone, Copy, PartialEq)]
pub enum Packing {
    Plain,
    Gzip,
    Zstd,
    Parquet,
}

enum Storage {
    /// Opened anew each time, since a load may have more files than a process may keep open.
    Path(PathBuf),
    /// What came through a pipe, in a file without a name.
    Spool(File),
}

pub struct Input {
    pub name: String,
    pub size: u64,
    pub packing: Packing,
    storage: Storage,
}

impl Input {
    pub fn new(path: &Path) -> Result<Self> {
        let name = if path == "-" { "standard input".into() } else { path.display().to_string() };
        Self::inspect(path, name.clone()).map_err(|error| error.context(name))
    }

    fn inspect(path: &Path, name: String) -> Result<Self> {
        let storage = if path == "-" {
            spool(io::stdin().lock())?
        } else if path.is_dir() {
            return Err(bad_file("this is a folder").with_hint("Name the files in it, as in folder/*.parquet."));
        } else if path.is_file() {
            Storage::Path(path.into())
        } else {
            spool(File::open(path)?)?
        };
        let file = storage.open()?;
        let (size, mut start) = (file.metadata()?.len(), Vec::new());
        file.take(8).read_to_end(&mut start)?;
        let packing = match start[..] {
            [0x1f, 0x8b, ..] => Packing::Gzip,
            [0x28, 0xb5, 0x2f, 0xfd, ..] => Packing::Zstd,
            // Binary metadata follows, unlike in a header that starts with a column PAR1.
            [b'P', b'A', b'R', b'1', next, ..] if next.is_ascii_control() && !next.is_ascii_whitespace() => {
                Packing::Parquet
            }
            [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
                return Err(bad_file("this is a workbook or a ZIP archive").with_hint("Save it as CSV, or unpack it."));
            }
            [0xfd, b'7', b'z', ..] | [b'7', b'z', 0xbc, ..] | [b'B', b'Z', b'h', _, b'1', b'A', b'Y', ..] => {
                return Err(bad_file("only gzip and zstd are unpacked").with_hint("Unpack it into a pipe, and load -."));
            }
            _ => Packing::Plain,
        };
        Ok(Self { name, size, packing, storage })
    }

    pub fn file(&self) -> Result<File> {
        self.storage.open().map_err(|error| Error::from(error).context(&self.name))
    }

    /// The unpacked bytes. The bar counts the packed ones.
    pub fn bytes(&self, bar: &ProgressBar) -> Result<Box<dyn Read>> {
        let packed = bar.wrap_read(OwnPosition { file: self.file()?, position: 0 });
        Ok(match self.packing {
            Packing::Gzip => Box::new(MultiGzDecoder::new(packed)),
            Packing::Zstd => Box::new(zstd::Decoder::new(packed)?),
            Packing::Plain | Packing::Parquet => Box::new(packed),
        })
    }
}

impl Storage {
    fn open(&self) -> io::Result<File> {
        match self {
            Self::Path(path) => File::open(path),
            Self::Spool(file) => file.try_clone().and_then(|mut file| file.rewind().map(|()| file)),
        }
    }
}

fn spool(mut pipe: impl Read) -> io::Result<Storage> {
    let mut file = tempfile::tempfile()?;
    io::copy(&mut pipe, &mut file)?;
    Ok(Storage::Spool(file))
}

/// The clones of a spool share one position, and a look ahead must not move the load's.
struct OwnPosition {
    file: File,
    position: u64,
}

impl Read for OwnPosition {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = std::os::unix::fs::FileExt::read_at(&self.file, buffer, self.position)?;
        self.position += length as u64;
        Ok(length)
    }
}
