//! The order in which people expect names: "Talkgroup 2" before "Talkgroup 10", in any letter case.

/// Sorts as its text should.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct NaturalKey(String);

impl NaturalKey {
    /// Puts before each number how many digits it has, so that a longer one sorts later.
    pub fn of(text: &str) -> Self {
        let text = text.trim().to_lowercase();
        let (mut key, mut rest) = (String::with_capacity(text.len() + 8), text.as_str());
        while let Some(start) = rest.find(|c: char| c.is_ascii_digit()) {
            let (words, number_onwards) = rest.split_at(start);
            rest = number_onwards.trim_start_matches(|c: char| c.is_ascii_digit());
            let number =
                number_onwards[..number_onwards.len() - rest.len()].trim_start_matches('0');
            key += &format!("{words}{:03}{number}", number.len());
        }
        Self(key + rest)
    }
}

#[cfg(test)]
mod tests {
    use super::NaturalKey;

    #[test]
    fn numbers_sort_by_their_value() {
        let sorted =
            ["9", "10", "air", "TAC 0", "tac 1b", "Tac 02", "Tac 2-9", "tac 2-11", "Tac 10"];
        let mut names = sorted;
        names.reverse();
        names.sort_by_key(|name| NaturalKey::of(name));
        assert_eq!(names, sorted);
    }
}
