//! The pages of a Parquet row group, inflated within limits.
//!
//! The Parquet crate allocates whatever size a page claims, and inflates gzip without a bound. So it is told that
//! every column is uncompressed, and each page is inflated and checked here before the crate decodes it.

use std::io::Read;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;
use parquet::basic::{Compression, Encoding};
use parquet::bloom_filter::Sbbf;
use parquet::column::page::{Page, PageMetadata, PageReader};
use parquet::errors::{ParquetError, Result};
use parquet::file::metadata::RowGroupMetaData;
use parquet::file::reader::{ChunkReader, RowGroupReader};
use parquet::file::serialized_reader::SerializedPageReader;
use parquet::record::reader::RowIter;
use parquet::schema::types::Type;

use crate::model::{Code, S3Error};

/// Inflated bytes of one row group, as at Amazon.
pub const MAX_ROW_GROUP: usize = 512 << 20;
/// Inflated bytes of one page. DuckDB writes pages of up to 100 MB.
const MAX_PAGE: usize = 128 << 20;
/// Entries of a dictionary, or lengths in a page of delta-encoded strings. The crate makes room for all at once.
const MAX_ENTRIES: u64 = 4 << 20;
/// The memory that the crate takes for one such entry, at most.
const ENTRY_SIZE: usize = 32;

fn too_large() -> ParquetError {
    ParquetError::External(Box::new(S3Error::from(Code::OverMaxParquetBlockSize)))
}

fn damaged() -> ParquetError {
    ParquetError::General("a page is damaged".into())
}

pub struct Group<'a, R> {
    file: Arc<R>,
    metadata: &'a RowGroupMetaData,
    /// What is left of [`MAX_ROW_GROUP`], since the size in the file's footer may be false.
    room: Arc<AtomicUsize>,
}

impl<'a, R> Group<'a, R> {
    pub fn new(file: Arc<R>, metadata: &'a RowGroupMetaData) -> Self {
        Self { file, metadata, room: Arc::new(MAX_ROW_GROUP.into()) }
    }
}

impl<R: ChunkReader + 'static> RowGroupReader for Group<'_, R> {
    fn metadata(&self) -> &RowGroupMetaData {
        self.metadata
    }

    fn num_columns(&self) -> usize {
        self.metadata.num_columns()
    }

    fn get_column_page_reader(&self, at: usize) -> Result<Box<dyn PageReader>> {
        let column = self.metadata.column(at);
        let as_stored = column.clone().into_builder().set_compression(Compression::UNCOMPRESSED).build()?;
        let rows = usize::try_from(self.metadata.num_rows())?;
        let levels = [column.column_descr().max_rep_level(), column.column_descr().max_def_level()];
        Ok(Box::new(Pages {
            stored: SerializedPageReader::new(self.file.clone(), &as_stored, rows, None)?,
            compression: column.compression(),
            has_levels: levels.map(|deepest| deepest > 0),
            room: self.room.clone(),
        }))
    }

    fn get_column_bloom_filter(&self, _: usize) -> Option<&Sbbf> {
        None
    }

    fn get_row_iter(&self, projection: Option<Type>) -> Result<RowIter<'_>> {
        RowIter::from_row_group(projection, self)
    }
}

struct Pages<R: ChunkReader> {
    stored: SerializedPageReader<R>,
    compression: Compression,
    /// Whether the column has repetition levels, and definition levels.
    has_levels: [bool; 2],
    room: Arc<AtomicUsize>,
}

impl<R: ChunkReader> Pages<R> {
    fn open(&self, mut page: Page) -> Result<Page> {
        let entries = match &mut page {
            Page::DictionaryPage { buf, num_values, .. } => {
                *buf = inflate(self.compression, buf, 0)?;
                Some(u64::from(*num_values))
            }
            Page::DataPage { buf, encoding, rep_level_encoding, def_level_encoding, .. } => {
                *buf = inflate(self.compression, buf, 0)?;
                let levels = [*rep_level_encoding, *def_level_encoding].into_iter().zip(self.has_levels);
                let levels = levels.filter_map(|(encoding, is_there)| is_there.then_some(encoding));
                lengths_in(after_levels(buf, levels), *encoding)
            }
            Page::DataPageV2 {
                buf,
                encoding,
                rep_levels_byte_len,
                def_levels_byte_len,
                is_compressed,
                ..
            } => {
                let levels = (*rep_levels_byte_len as usize).saturating_add(*def_levels_byte_len as usize);
                if *is_compressed {
                    *buf = inflate(self.compression, buf, levels)?;
                }
                lengths_in(buf.get(levels..), *encoding)
            }
        };
        let entries = entries.ok_or_else(damaged)?;
        if entries > MAX_ENTRIES {
            return Err(too_large());
        }
        // A dictionary stays until the row group ends.
        let kept = if page.is_dictionary_page() { entries as usize * ENTRY_SIZE } else { 0 };
        let left = self.room.load(Ordering::Relaxed).checked_sub(page.buffer().len() + kept);
        self.room.store(left.ok_or_else(too_large)?, Ordering::Relaxed);
        Ok(page)
    }
}

impl<R: ChunkReader> Iterator for Pages<R> {
    type Item = Result<Page>;

    fn next(&mut self) -> Option<Self::Item> {
        self.get_next_page().transpose()
    }
}

impl<R: ChunkReader> PageReader for Pages<R> {
    fn get_next_page(&mut self) -> Result<Option<Page>> {
        self.stored.get_next_page()?.map(|page| self.open(page)).transpose()
    }

    fn peek_next_page(&mut self) -> Result<Option<PageMetadata>> {
        self.stored.peek_next_page()
    }

    fn skip_next_page(&mut self) -> Result<()> {
        self.stored.skip_next_page()
    }

    fn at_record_boundary(&mut self) -> Result<bool> {
        self.stored.at_record_boundary()
    }
}

/// The first `plain` bytes of `stored` are not compressed.
fn inflate(compression: Compression, stored: &Bytes, plain: usize) -> Result<Bytes> {
    let (levels, packed) = stored.split_at_checked(plain).ok_or_else(damaged)?;
    if compression == Compression::UNCOMPRESSED || packed.is_empty() {
        return Ok(stored.clone());
    }
    let mut page = levels.to_vec();
    let most = MAX_PAGE as u64 + 1;
    match compression {
        Compression::GZIP(_) => {
            flate2::read::MultiGzDecoder::new(packed).take(most).read_to_end(&mut page)?
        }
        Compression::ZSTD(_) => zstd::Decoder::with_buffer(packed)?.take(most).read_to_end(&mut page)?,
        Compression::SNAPPY => {
            let size = snap::raw::decompress_len(packed).map_err(|_| damaged())?;
            if size > MAX_PAGE {
                return Err(too_large());
            }
            page.resize(plain + size, 0);
            snap::raw::Decoder::new().decompress(packed, &mut page[plain..]).map_err(|_| damaged())?
        }
        other => return Err(ParquetError::General(format!("{other} compression is not supported"))),
    };
    if page.len() > MAX_PAGE { Err(too_large()) } else { Ok(page.into()) }
}

/// The values of a page of the first version, if its levels are run-length encoded, as every current writer's are.
fn after_levels(page: &[u8], mut levels: impl Iterator<Item = Encoding>) -> Option<&[u8]> {
    levels.try_fold(page, |rest, encoding| {
        let (length, rest) = rest.split_first_chunk().filter(|_| encoding == Encoding::RLE)?;
        rest.get(u32::from_le_bytes(*length) as usize..)
    })
}

/// How many lengths the longest list in a page of delta-encoded strings claims. Other pages have none.
fn lengths_in(values: Option<&[u8]>, encoding: Encoding) -> Option<u64> {
    match encoding {
        Encoding::DELTA_LENGTH_BYTE_ARRAY => skip_deltas(&mut values?),
        Encoding::DELTA_BYTE_ARRAY => {
            let mut rest = values?;
            Some(skip_deltas(&mut rest)?.max(skip_deltas(&mut rest)?))
        }
        _ => Some(0),
    }
}

/// Steps over one `DELTA_BINARY_PACKED` list, and gives its count.
fn skip_deltas(rest: &mut &[u8]) -> Option<u64> {
    let (block, miniblocks, count, _first) = (varint(rest)?, varint(rest)?, varint(rest)?, varint(rest)?);
    let in_miniblock = block.checked_div(miniblocks).filter(|&size| size > 0)?;
    let mut left = count.saturating_sub(1);
    while left > 0 {
        let _least = varint(rest)?;
        for &width in rest.split_off(..usize::try_from(miniblocks).ok()?)? {
            if left > 0 {
                let size = usize::try_from(in_miniblock.checked_mul(width.into())? / 8).ok()?;
                *rest = rest.get(size..).unwrap_or_default();
                left = left.saturating_sub(in_miniblock);
            }
        }
    }
    Some(count)
}

fn varint(rest: &mut &[u8]) -> Option<u64> {
    let last = rest.iter().take(10).position(|byte| byte & 0x80 == 0)?;
    Some(rest.split_off(..=last)?.iter().rev().fold(0, |number, byte| number << 7 | u64::from(byte & 0x7f)))
}
