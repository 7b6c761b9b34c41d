//! The Internet checksum (RFC 1071), for the kernel programs and the controller alike.

/// Turns a sum of 16-bit words into their checksum, by adding the carries back in and inverting the
/// result. The checksum is in whichever byte order the words were read in.
#[inline(always)]
pub const fn finish_checksum(sum: u32) -> u16 {
    let sum = (sum & 0xffff) + (sum >> 16);
    !((sum + (sum >> 16)) as u16)
}

/// Whether an IPv4 header without options, given as five words, has the right checksum.
#[inline(always)]
pub const fn is_intact_ipv4_header([a, b, c, d, e]: [u32; 5]) -> bool {
    let sum = a as u64 + b as u64 + c as u64 + d as u64 + e as u64;
    // Adding the carries back in leaves the remainder modulo 0xffff unchanged (RFC 1071 §2).
    let sum = (sum & 0xffff) + (sum >> 16);
    finish_checksum(sum as u32) == 0
}

/// The checksum of the parts taken together, as it stands in a header. Every part but the last must
/// have an even length.
#[cfg(not(target_arch = "bpf"))]
pub fn checksum(parts: &[&[u8]]) -> [u8; 2] {
    let pairs = parts.iter().flat_map(|part| part.chunks(2));
    let sum = pairs.fold(0_u32, |sum, pair| {
        let word = u16::from_be_bytes([pair[0], pair.get(1).copied().unwrap_or(0)]);
        (sum & 0xffff) + (sum >> 16) + u32::from(word)
    });
    finish_checksum(sum).to_be_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_example_of_rfc_1071_comes_out() {
        let bytes = [0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7];
        assert_eq!(checksum(&[&bytes]), (!0xddf2_u16).to_be_bytes());
        assert_eq!(checksum(&[&bytes[..2], &bytes[2..7]]), [0x23, 0x04]);
    }

    #[test]
    fn any_flipped_bit_spoils_an_ipv4_header() {
        let mut header = [0xff_u8; 20];
        header[0] = 0x45;
        header[10..12].fill(0);
        let sum = checksum(&[&header]);
        header[10..12].copy_from_slice(&sum);
        assert!(is_intact_ipv4_header(bytemuck::cast(header)));
        for bit in 0..160 {
            let mut damaged = header;
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert!(!is_intact_ipv4_header(bytemuck::cast(damaged)), "{bit}");
        }
    }
}
