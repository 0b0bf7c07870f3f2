//! Byte offsets as lines and columns.

use std::fmt;

/// A place in a text. Both numbers start at 1, and columns count characters.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Position {
    pub line: usize,
    pub column: usize,
}

impl Position {
    pub fn of(offset: usize, text: &str) -> Self {
        Lines::new(text).advance_to(offset)
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {}, column {}", self.line, self.column)
    }
}

/// Finds the positions of ascending offsets in one pass over a text.
pub struct Lines<'a> {
    text: &'a str,
    offset: usize,
    position: Position,
}

impl<'a> Lines<'a> {
    pub fn new(text: &'a str) -> Self {
        let offset = text.len() - super::syntax::without_bom(text).len();
        Self { text, offset, position: Position { line: 1, column: 1 } }
    }

    pub fn advance_to(&mut self, offset: usize) -> Position {
        let offset = self.text.floor_char_boundary(offset).max(self.offset);
        for (index, character) in self.text[self.offset..offset].char_indices() {
            let rest = &self.text[self.offset + index..];
            if character == '\n' || (character == '\r' && !rest.starts_with("\r\n")) {
                self.position = Position { line: self.position.line + 1, column: 1 };
            } else {
                self.position.column += 1;
            }
        }
        self.offset = offset;
        self.position
    }
}
