//! JSON as programs really write it, an item at a time.
//!
//! `serde_json` refuses the bare `NaN` and `Infinity` that Python writes, and cannot hand over
//! the items of an array one by one to a caller that pulls.

use std::io::BufRead;

use super::decode::Bytes;
use super::number;
use crate::failure::Problem;
use crate::text::quoted;

const DEEPEST: usize = 32;
const LONGEST_TOKEN: usize = 1 << 20;

#[derive(Clone, Debug)]
pub enum Value {
    Number(f64),
    /// A string, or a word such as `null`. The bytes may be in any code page.
    Text(Vec<u8>),
    Array(Vec<Value>),
    Object(Vec<(Vec<u8>, Value)>),
}

pub struct Parser<'a> {
    bytes: Bytes<'a>,
    pub line: u64,
    column: u64,
}

impl<'a> Parser<'a> {
    pub fn new(bytes: Bytes<'a>) -> Self {
        Self { bytes, line: 1, column: 1 }
    }

    pub fn is_drained(&self) -> bool {
        self.bytes.buffer().trim_ascii_start().is_empty()
    }

    fn problem(&self, message: impl Into<String>) -> Problem {
        Problem::new(message).at(format!("line {}, column {}", self.line, self.column))
    }

    fn expected(&self, what: &str, found: Option<u8>) -> Problem {
        self.problem(match found {
            Some(byte) => format!("expected {what}, found {}", quoted(&byte.escape_ascii().to_string())),
            None => format!("expected {what}, but the file ends"),
        })
    }

    fn next_if(&mut self, wanted: impl Fn(u8) -> bool) -> Result<Option<u8>, Problem> {
        let byte = self.bytes.fill_buf()?.first().copied().filter(|&byte| wanted(byte));
        if let Some(byte) = byte {
            self.bytes.consume(1);
            (self.line, self.column) = match byte {
                b'\n' => (self.line + 1, 1),
                _ => (self.line, self.column + 1),
            };
        }
        Ok(byte)
    }

    /// The next byte that is neither space nor part of a comment.
    pub fn peek(&mut self) -> Result<Option<u8>, Problem> {
        loop {
            while self.next_if(|byte| byte.is_ascii_whitespace())?.is_some() {}
            if self.next_if(|byte| b"#/`".contains(&byte))?.is_none() {
                return Ok(self.bytes.fill_buf()?.first().copied());
            }
            while self.next_if(|byte| !b"\r\n".contains(&byte))?.is_some() {}
        }
    }

    pub fn take(&mut self, wanted: u8) -> Result<bool, Problem> {
        self.peek()?;
        Ok(self.next_if(|byte| byte == wanted)?.is_some())
    }

    /// Steps to the next item of an array or an object. False once `close` has been read.
    pub fn has_item(&mut self, close: u8, is_first: bool) -> Result<bool, Problem> {
        let is_separated = is_first || self.take(b',')?;
        if self.take(close)? {
            return Ok(false);
        }
        if !is_separated {
            let found = self.peek()?;
            return Err(self.expected(&format!("`,` or `{}`", char::from(close)), found));
        }
        Ok(true)
    }

    /// The items of an array whose bracket has been read.
    pub fn items(&mut self, depth: usize) -> Result<Vec<Value>, Problem> {
        let mut items = Vec::new();
        while self.has_item(b']', items.is_empty())? {
            items.push(self.value(depth + 1)?);
        }
        Ok(items)
    }

    pub fn value(&mut self, depth: usize) -> Result<Value, Problem> {
        if depth > DEEPEST {
            return Err(self.problem(format!("arrays and objects nest more than {DEEPEST} deep")));
        }
        if self.take(b'[')? {
            return self.items(depth).map(Value::Array);
        }
        if !self.take(b'{')? {
            return self.scalar();
        }
        let mut members = Vec::new();
        while self.has_item(b'}', members.is_empty())? {
            let name = self.string()?;
            if !self.take(b':')? {
                let found = self.peek()?;
                return Err(self.expected("`:`", found));
            }
            members.push((name, self.value(depth + 1)?));
        }
        Ok(Value::Object(members))
    }

    fn scalar(&mut self) -> Result<Value, Problem> {
        let first = self.peek()?;
        if first == Some(b'"') {
            return self.string().map(Value::Text);
        }
        let mut word = Vec::with_capacity(24);
        let in_word = |byte: u8| byte.is_ascii_alphanumeric() || b"+-.".contains(&byte);
        while let Some(byte) = self.next_if(in_word)? {
            self.push(&mut word, byte)?;
        }
        if word.is_empty() {
            return Err(self.expected("a value", first));
        }
        let value = number::parse_with_point(&String::from_utf8_lossy(&word));
        Ok(value.map_or(Value::Text(word), Value::Number))
    }

    fn push(&self, token: &mut Vec<u8>, byte: u8) -> Result<(), Problem> {
        token.push(byte);
        if token.len() > LONGEST_TOKEN {
            return Err(self.problem(format!("a value is longer than {LONGEST_TOKEN} bytes")));
        }
        Ok(())
    }

    fn string(&mut self) -> Result<Vec<u8>, Problem> {
        if !self.take(b'"')? {
            let found = self.peek()?;
            return Err(self.expected("a name in double quotes", found));
        }
        let mut text = Vec::new();
        let mut escaped = false;
        loop {
            match self.next_if(|byte| byte != b'\n')? {
                None => return Err(self.problem("a quote is not closed")),
                Some(b'"') if !escaped => break,
                Some(byte) => {
                    escaped = byte == b'\\' && !escaped;
                    self.push(&mut text, byte)?;
                }
            }
        }
        if !text.contains(&b'\\') {
            return Ok(text);
        }
        let unescaped = serde_json::from_slice::<String>(&[b"\"", &text[..], b"\""].concat());
        Ok(unescaped.map_or(text, String::into_bytes))
    }
}
