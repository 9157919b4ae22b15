//! What a page would come to once decoded, found without making room for it.

use parquet::basic::Encoding;

/// Entries of a dictionary, or lengths in a page of delta-encoded strings. The crate makes room for all at once.
pub const MAX_ENTRIES: u64 = 4 << 20;

/// Takes `count` levels of `width` bits from the front of a page of the first version.
#[expect(deprecated, reason = "old writers used it")]
pub fn take_levels<'a>(rest: &mut &'a [u8], encoding: Encoding, width: u32, count: u64) -> Option<&'a [u8]> {
    let length = match encoding {
        _ if width == 0 => 0,
        Encoding::RLE => u32::from_le_bytes(rest.split_off(..4)?.try_into().ok()?).into(),
        Encoding::BIT_PACKED => (count * u64::from(width)).div_ceil(8),
        _ => return None,
    };
    rest.split_off(..usize::try_from(length).ok()?)
}

/// Follows a column's repetition levels from page to page. A level of 0 starts a row.
#[derive(Default)]
pub struct Rows {
    current: u64,
    /// The most values in one row.
    pub longest: u64,
}

impl Rows {
    fn add(&mut self, level: u64, times: u64) {
        self.current = if level == 0 { 1 } else { self.current + times };
        self.longest = self.longest.max(self.current);
    }

    /// For values whose levels are not read, and which may all belong to one row.
    pub fn assume_one(&mut self, count: u64) {
        self.add(1, count);
    }

    /// `levels` holds `count` of them, of `width` bits each, run-length encoded.
    pub fn read(&mut self, mut levels: &[u8], width: u32, mut count: u64) -> Option<()> {
        while count > 0 {
            let header = varint(&mut levels).filter(|header| (2..=u32::MAX.into()).contains(header))?;
            let times = if header & 1 == 0 { header >> 1 } else { (header >> 1) * 8 }.min(count);
            if header & 1 == 0 {
                self.add(
                    bits(levels.split_off(..width.div_ceil(8) as usize)?, 0, width.next_multiple_of(8)),
                    times,
                );
            } else {
                let packed = levels.split_off(..(times * u64::from(width)).div_ceil(8) as usize)?;
                (0..times).for_each(|index| self.add(bits(packed, index, width), 1));
            }
            count -= times;
        }
        Some(())
    }
}

/// The longest string in a dictionary, where each follows its length.
pub fn longest_entry(mut page: &[u8]) -> u64 {
    let mut next = || {
        let length = u32::from_le_bytes(page.split_off(..4)?.try_into().ok()?);
        page.split_off(..length as usize).map(|_| length)
    };
    std::iter::from_fn(&mut next).max().unwrap_or(0).into()
}

/// What a page of delta-encoded strings claims. Other pages claim nothing.
pub struct Strings {
    /// Of the longest list of lengths.
    pub count: u64,
    /// The bytes that the strings repeat, each from the one before.
    pub repeated: u64,
    pub longest_prefix: u64,
}

impl Strings {
    pub fn of(mut values: &[u8], encoding: Encoding) -> Option<Self> {
        let (mut repeated, mut longest_prefix) = (0, 0);
        let note = |prefix: u32| {
            repeated += u64::from(prefix);
            longest_prefix = longest_prefix.max(prefix.into());
        };
        let count = match encoding {
            Encoding::DELTA_LENGTH_BYTE_ARRAY => deltas(&mut values, |_| {})?,
            Encoding::DELTA_BYTE_ARRAY => match deltas(&mut values, note)? {
                count @ ..=MAX_ENTRIES => count.max(deltas(&mut values, |_| {})?),
                count => count,
            },
            _ => 0,
        };
        Some(Self { count, repeated, longest_prefix })
    }
}

/// Steps over one `DELTA_BINARY_PACKED` list of 32-bit numbers, and gives its count. One that is too long is not read.
fn deltas(rest: &mut &[u8], mut each: impl FnMut(u32)) -> Option<u64> {
    let (block, miniblocks, count) = (varint(rest)?, varint(rest)?, varint(rest)?);
    let in_miniblock = block.checked_div(miniblocks).filter(|&size| size > 0)?;
    let mut value = zigzag(varint(rest)?);
    if !(1..=MAX_ENTRIES).contains(&count) {
        return Some(count);
    }
    each(value);
    let mut left = count - 1;
    while left > 0 {
        let least = zigzag(varint(rest)?);
        for &width in rest.split_off(..usize::try_from(miniblocks).ok()?)? {
            if left == 0 {
                break;
            } else if width > 32 {
                return None;
            }
            for index in 0..in_miniblock.min(left) {
                value = value.wrapping_add(least).wrapping_add(bits(rest, index, width.into()) as u32);
                each(value);
            }
            let size = usize::try_from(in_miniblock.checked_mul(width.into())? / 8).ok()?;
            *rest = rest.get(size..).unwrap_or_default();
            left = left.saturating_sub(in_miniblock);
        }
    }
    Some(count)
}

/// The number at `index` among those of `width` bits, up to 32. Bytes past the end read as 0.
fn bits(packed: &[u8], index: u64, width: u32) -> u64 {
    let start = index * u64::from(width);
    let bytes = packed.get((start / 8) as usize..).unwrap_or_default().iter().take(5);
    let window = bytes.rev().fold(0, |window, byte| window << 8 | u64::from(*byte));
    window >> (start % 8) & ((1 << width) - 1)
}

fn zigzag(number: u64) -> u32 {
    (number >> 1 ^ (number & 1).wrapping_neg()) as u32
}

fn varint(rest: &mut &[u8]) -> Option<u64> {
    let last = rest.iter().take(10).position(|byte| byte & 0x80 == 0)?;
    Some(rest.split_off(..=last)?.iter().rev().fold(0, |number, byte| number << 7 | u64::from(byte & 0x7f)))
}

/// The first byte chooses the levels' width and count. The rest is tried as each thing that is read here.
#[cfg(any(test, feature = "fuzzing"))]
pub fn fuzz(input: &[u8]) {
    let Some((choice, mut page)) = input.split_first() else { return };
    let (mut rows, count) = (Rows::default(), u64::from(choice >> 4) * 9);
    rows.read(page, u32::from(choice & 15) + 1, count);
    assert!(rows.longest <= count && longest_entry(page) <= page.len() as u64);
    Strings::of(page, Encoding::DELTA_BYTE_ARRAY);
    take_levels(&mut page, Encoding::RLE, 1, count);
}
