//! Copies a few bytes inline. A call to `memcpy` costs more than copying a number or a host does.

/// As `copy_from_slice`, for text that seldom has more than 32 bytes.
#[inline(always)]
pub fn copy_short(to: &mut [u8], from: &[u8]) {
    assert!(to.len() == from.len());
    match from.len() {
        8..=16 => copy_ends::<8>(to, from),
        4..8 => copy_ends::<4>(to, from),
        length @ 1..4 => {
            (to[0], to[length / 2], to[length - 1]) = (from[0], from[length / 2], from[length - 1])
        }
        17..=32 => copy_ends::<16>(to, from),
        0 => {}
        _ => to.copy_from_slice(from),
    }
}

/// The two ends overlap in the middle.
#[inline(always)]
fn copy_ends<const N: usize>(to: &mut [u8], from: &[u8]) {
    if let (Some(to), Some(from)) = (to.first_chunk_mut::<N>(), from.first_chunk()) {
        *to = *from;
    }
    if let (Some(to), Some(from)) = (to.last_chunk_mut::<N>(), from.last_chunk()) {
        *to = *from;
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_length_is_copied_whole() {
        for length in 0..70 {
            let (from, mut to): (Vec<u8>, _) = ((1..=length).collect(), vec![0; length.into()]);
            super::copy_short(&mut to, &from);
            assert_eq!(to, from);
        }
    }
}
