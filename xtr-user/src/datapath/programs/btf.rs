//! Finds where a field lies in one of the running kernel's structures, from the kernel's description
//! of its own types (Documentation/bpf/btf.rst). aya reads that too, but does not show the fields.

const MAGIC: u16 = 0xeb9f;
/// The offsets of `hdr_len`, `type_off` and `str_off` in `struct btf_header`. A section's length
/// follows its offset.
const HEADER_LEN: usize = 4;
const TYPE_SECTION: usize = 8;
const STRING_SECTION: usize = 16;
/// The sizes of `struct btf_type` and `struct btf_member`.
const TYPE_SIZE: usize = 12;
const MEMBER_SIZE: usize = 12;

const STRUCT: u32 = 4;
const UNION: u32 = 5;

/// The parsed description of a kernel's types.
pub struct Btf<'a> {
    strings: &'a [u8],
    /// The bytes of each type, with what follows its `struct btf_type`. The first has the ID 1.
    types: Vec<&'a [u8]>,
}

fn word(bytes: &[u8], offset: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*bytes.get(offset..)?.first_chunk()?))
}

/// A type's kind, and the number of its members or parameters.
fn kind_and_count(record: &[u8]) -> Option<(u32, usize)> {
    let info = word(record, 4)?;
    Some((info >> 24 & 0x1f, info as u16 as usize))
}

/// The size of the type at the start of `bytes`, or `None` for a kind that is newer than this code.
fn record_size(bytes: &[u8]) -> Option<usize> {
    let (kind, count) = kind_and_count(bytes)?;
    let tail = match kind {
        // Pointers, forward declarations, typedefs, qualifiers, functions, floats and type tags.
        2 | 7..=12 | 16 | 18 => 0,
        // Integers, variables and declaration tags.
        1 | 14 | 17 => 4,
        // Arrays.
        3 => 12,
        // Enumerations and function prototypes.
        6 | 13 => 8 * count,
        // Data sections and 64-bit enumerations have entries as large as a member.
        STRUCT | UNION | 15 | 19 => MEMBER_SIZE * count,
        _ => return None,
    };
    Some(TYPE_SIZE + tail)
}

impl<'a> Btf<'a> {
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let body = bytes
            .get(word(bytes, HEADER_LEN)? as usize..)
            .filter(|_| bytes.starts_with(&MAGIC.to_ne_bytes()))?;
        let section = |field| {
            let (offset, len) = (word(bytes, field)?, word(bytes, field + 4)?);
            body.get(offset as usize..)?.get(..len as usize)
        };
        let (mut rest, mut types) = (section(TYPE_SECTION)?, Vec::new());
        while let Some((record, after)) = record_size(rest).and_then(|n| rest.split_at_checked(n)) {
            types.push(record);
            rest = after;
        }
        Some(Self {
            strings: section(STRING_SECTION)?,
            types,
        })
    }

    /// The offset in bytes of a field in the `struct` of this name.
    pub fn field_offset(&self, structure: &str, field: &str) -> Option<u32> {
        let mut structures = self.types.iter().filter(|record| {
            matches!(kind_and_count(record), Some((STRUCT, _))) && self.is_named(record, structure)
        });
        structures.find_map(|record| self.member_offset(record, field))
    }

    /// Whether a type or a member, both of which start with their name, has this one.
    fn is_named(&self, record: &[u8], name: &str) -> bool {
        word(record, 0)
            .and_then(|offset| self.strings.get(offset as usize..))
            .and_then(|text| text.strip_prefix(name.as_bytes()))
            .is_some_and(|rest| rest.first() == Some(&0))
    }

    /// Also looks inside anonymous members, in which the kernel groups fields.
    fn member_offset(&self, record: &[u8], field: &str) -> Option<u32> {
        let (STRUCT | UNION, _) = kind_and_count(record)? else {
            return None;
        };
        let mut members = record.get(TYPE_SIZE..)?.chunks(MEMBER_SIZE);
        members.find_map(|member| {
            // The offset is in bits, and its top byte may hold the width of a bit field.
            let (type_id, offset) = (word(member, 4)?, (word(member, 8)? & 0xff_ffff) / 8);
            if self.is_named(member, "") {
                let inner = self.types.get((type_id as usize).checked_sub(1)?)?;
                return Some(offset + self.member_offset(inner, field)?);
            }
            self.is_named(member, field).then_some(offset)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `struct dev { int a; union { int b; }; int bb; }`
    fn sample() -> Vec<u8> {
        let strings = b"\0dev\0a\0b\0bb\0";
        let int = [0, 1 << 24, 4, 32];
        let union = [0, UNION << 24 | 1, 4, 7, 1, 0];
        let dev = [1, STRUCT << 24 | 3, 12, 5, 1, 0, 0, 2, 32, 9, 1, 64];
        let types = [&int[..], &union, &dev].concat();
        let len = 4 * types.len() as u32;
        let header = [MAGIC.into(), 24, 0, len, len, strings.len() as u32];
        [
            bytemuck::cast_slice(&header),
            bytemuck::cast_slice(&types),
            &strings[..],
        ]
        .concat()
    }

    #[test]
    fn fields_are_found_by_their_whole_name_and_inside_anonymous_members() {
        let bytes = sample();
        let btf = Btf::parse(&bytes).unwrap();
        let offsets = ["a", "b", "bb", "c"].map(|field| btf.field_offset("dev", field));
        assert_eq!(offsets, [Some(0), Some(4), Some(8), None]);
        assert_eq!(btf.field_offset("de", "a"), None);
        assert!((0..bytes.len()).all(|len| Btf::parse(&bytes[..len]).is_none()));
    }
}
