//! The pages of a Parquet row group, inflated within limits.
//!
//! The Parquet crate allocates whatever size a page claims, and inflates gzip without a bound. So it is told that
//! every column is uncompressed, and each page is inflated and checked here before the crate decodes it.

use std::collections::HashMap;
use std::io::Read;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;
use parking_lot::Mutex;
use parquet::basic::{Compression, Encoding, Type as Physical};
use parquet::bloom_filter::Sbbf;
use parquet::column::page::{Page, PageMetadata, PageReader};
use parquet::errors::{ParquetError, Result};
use parquet::file::metadata::RowGroupMetaData;
use parquet::file::reader::{ChunkReader, RowGroupReader};
use parquet::file::serialized_reader::SerializedPageReader;
use parquet::record::reader::RowIter;
use parquet::schema::types::{ColumnDescPtr, Type};

use super::claims::{self, MAX_ENTRIES, Rows, Strings};
use super::copies::{Copies, Nest};
use crate::model::{Code, S3Error};

/// Inflated bytes of one row group, as at Amazon.
pub const MAX_ROW_GROUP: usize = 512 << 20;
/// Inflated bytes of one page. DuckDB writes pages of up to 100 MB.
const MAX_PAGE: usize = 128 << 20;
/// The memory that the crate takes for one entry of a dictionary, at most.
const ENTRY_SIZE: u64 = 32;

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
    /// By top-level field.
    nests: Mutex<HashMap<Option<&'a String>, Arc<Mutex<Nest>>>>,
}

impl<'a, R> Group<'a, R> {
    pub fn new(file: Arc<R>, metadata: &'a RowGroupMetaData) -> Self {
        Self { file, metadata, room: Arc::new(MAX_ROW_GROUP.into()), nests: Mutex::default() }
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
        Ok(Box::new(Pages {
            stored: SerializedPageReader::new(self.file.clone(), &as_stored, rows, None)?,
            compression: column.compression(),
            column: column.column_descr_ptr(),
            values_left: u64::try_from(column.num_values())?,
            rows: Rows::default(),
            copies: Copies::new(
                column,
                self.nests.lock().entry(column.column_path().parts().first()).or_default(),
            ),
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
    column: ColumnDescPtr,
    /// Of those that the footer gave, and by which the group was admitted.
    values_left: u64,
    rows: Rows,
    copies: Copies,
    room: Arc<AtomicUsize>,
}

impl<R: ChunkReader> Pages<R> {
    fn open(&mut self, mut page: Page) -> Result<Page> {
        let (count, mut kept) = (u64::from(page.num_values()), 0);
        match &mut page {
            Page::DictionaryPage { buf, .. } => {
                *buf = inflate(self.compression, buf, 0)?;
                kept = self.note_dictionary(buf, count)?;
            }
            Page::DataPage { buf, encoding, rep_level_encoding, def_level_encoding, .. } => {
                *buf = inflate(self.compression, buf, 0)?;
                let mut rest = &buf[..];
                let mut levels = |deepest, encoding| {
                    claims::take_levels(&mut rest, encoding, width(deepest), count).ok_or_else(damaged)
                };
                let repetitions = levels(self.column.max_rep_level(), *rep_level_encoding)?;
                levels(self.column.max_def_level(), *def_level_encoding)?;
                let repetitions = (*rep_level_encoding == Encoding::RLE).then_some(repetitions);
                self.note_values(count, repetitions, Strings::of(rest, *encoding))?;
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
                let (levels, rest) = buf.split_at_checked(levels).ok_or_else(damaged)?;
                let repetitions = &levels[..*rep_levels_byte_len as usize];
                self.note_values(count, Some(repetitions), Strings::of(rest, *encoding))?;
            }
        }
        let size = (page.buffer().len() as u64 + kept).saturating_add(self.copies.growth(self.rows.longest));
        let left = self.room.load(Ordering::Relaxed).checked_sub(size.try_into().map_err(|_| too_large())?);
        self.room.store(left.ok_or_else(too_large)?, Ordering::Relaxed);
        Ok(page)
    }

    /// Gives the memory that it takes beside its page, until the row group ends.
    fn note_dictionary(&mut self, page: &[u8], entries: u64) -> Result<u64> {
        self.copies.note_value(match self.column.physical_type() {
            Physical::BYTE_ARRAY => claims::longest_entry(page),
            Physical::FIXED_LEN_BYTE_ARRAY => u64::try_from(self.column.type_length())?,
            _ => 0,
        });
        if entries > MAX_ENTRIES { Err(too_large()) } else { Ok(entries * ENTRY_SIZE) }
    }

    /// `repetitions` is `None` if they are not run-length encoded.
    fn note_values(
        &mut self,
        count: u64,
        repetitions: Option<&[u8]>,
        strings: Option<Strings>,
    ) -> Result<()> {
        self.values_left = self.values_left.checked_sub(count).ok_or_else(damaged)?;
        match (width(self.column.max_rep_level()), repetitions) {
            (0, _) => {}
            (width, Some(levels)) => self.rows.read(levels, width, count).ok_or_else(damaged)?,
            (_, None) => self.rows.assume_one(count),
        }
        let strings = strings.ok_or_else(damaged)?;
        self.copies.note_strings(&strings);
        if strings.count > MAX_ENTRIES { Err(too_large()) } else { Ok(()) }
    }
}

/// The bits that a level takes.
fn width(deepest: i16) -> u32 {
    i16::BITS - deepest.leading_zeros()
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
