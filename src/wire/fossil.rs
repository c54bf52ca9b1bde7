//! Deltas in Fossil's format, made in time linear in the two texts.
//!
//! The usual encoder tries up to 250 places for each byte, which takes tens of milliseconds for one
//! event that repeats itself. This one tries two.

use super::Put;

/// A match is found by a block of this many bytes.
const BLOCK: usize = 16;
const DIGITS: &[u8; 64] = b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ_abcdefghijklmnopqrstuvwxyz~";

/// Where the blocks of a base begin, by their hash. Of two with one hash the first is kept.
struct Blocks(Vec<u32>);

impl Blocks {
    fn of(base: &[u8]) -> Self {
        let (blocks, _) = base.as_chunks::<BLOCK>();
        let mut table = Self(vec![0; (2 * blocks.len()).next_power_of_two()]);
        for (index, block) in blocks.iter().enumerate().rev() {
            let slot = table.slot(block);
            table.0[slot] = (index * BLOCK) as u32;
        }
        table
    }

    /// Returns the only place where the base may have this block.
    fn place_of(&self, block: &[u8; BLOCK]) -> usize {
        self.0[self.slot(block)] as usize
    }

    fn slot(&self, block: &[u8; BLOCK]) -> usize {
        const MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;
        let value = u128::from_le_bytes(*block);
        let folded = (value as u64).wrapping_mul(MULTIPLIER).rotate_left(32) ^ (value >> 64) as u64;
        (folded.wrapping_mul(MULTIPLIER) >> 40) as usize & (self.0.len() - 1)
    }
}

/// Returns the delta that turns `base` into `target`.
pub fn delta(base: &[u8], target: &[u8]) -> Vec<u8> {
    let blocks = Blocks::of(base);
    let mut out = Vec::new();
    put_number(&mut out, target.len()).put("\n");
    // The last copy ended at these places.
    let mut base_end = 0;
    let mut target_end = 0;
    let mut at = 0;
    while let Some(block) = target[at..].first_chunk::<BLOCK>() {
        // A change mostly keeps its length, and then the texts go on side by side.
        let places = [base_end + (at - target_end), blocks.place_of(block)];
        let has_block = |&place: &usize| base.get(place..place + BLOCK) == Some(block);
        let Some(place) = places.into_iter().find(has_block) else {
            at += 1;
            continue;
        };
        let before = common(base[..place].iter().rev(), target[target_end..at].iter().rev());
        let after = common(base[place..].iter(), target[at..].iter());
        put_literal(&mut out, &target[target_end..at - before]);
        put_number(&mut out, before + after).put("@");
        put_number(&mut out, place - before).put(",");
        at += after;
        base_end = place + after;
        target_end = at;
    }
    put_literal(&mut out, &target[target_end..]);
    put_number(&mut out, checksum(target) as usize).put(";");
    out
}

fn common<'a>(left: impl Iterator<Item = &'a u8>, right: impl Iterator<Item = &'a u8>) -> usize {
    left.zip(right).take_while(|(left, right)| left == right).count()
}

fn put_literal(out: &mut Vec<u8>, bytes: &[u8]) {
    if !bytes.is_empty() {
        put_number(out, bytes.len()).put(":").put(bytes);
    }
}

fn put_number(out: &mut Vec<u8>, number: usize) -> &mut Vec<u8> {
    if number >= DIGITS.len() {
        put_number(out, number / DIGITS.len());
    }
    out.push(DIGITS[number % DIGITS.len()]);
    out
}

/// Adds the text up as big-endian words, of which the last is filled with zeros.
fn checksum(text: &[u8]) -> u32 {
    let (words, rest) = text.as_chunks::<4>();
    let last = std::array::from_fn(|index| rest.get(index).copied().unwrap_or(0));
    words.iter().chain([&last]).fold(0, |sum, word| sum.wrapping_add(u32::from_be_bytes(*word)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_implementation_rebuilds_the_target() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut our_bytes, mut their_bytes) = (0, 0);
        for round in 0..2000 {
            let letters = 1 + round % 20;
            let base: Vec<_> =
                (0..random.usize(..600)).map(|_| random.u8(..letters as u8)).collect();
            let mut target = base.clone();
            for _ in 0..random.usize(..4) {
                let start = random.usize(..=target.len());
                let end = random.usize(start..=target.len().min(start + 40));
                let inserted: Vec<_> = (0..random.usize(..40)).map(|_| random.u8(..)).collect();
                target.splice(start..end, inserted);
            }
            let ours = delta(&base, &target);
            assert_eq!(fossil_delta::apply(&base, &ours).unwrap(), target);
            let theirs = fossil_delta::delta(&target, &base);
            let mut end = Vec::new();
            put_number(&mut end, checksum(&target) as usize).put(";");
            assert!(theirs.ends_with(&end) && ours.ends_with(&end));
            our_bytes += ours.len();
            their_bytes += theirs.len();
        }
        assert!(our_bytes < their_bytes + their_bytes / 20, "{our_bytes} against {their_bytes}");
    }
}
