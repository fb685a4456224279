//! Cuts a model into tokens.

use bumpalo::Bump;
use unicode_ident::{is_xid_continue, is_xid_start};
use unicode_normalization::UnicodeNormalization;

use crate::diagnostic::{Result, Span, quote};

#[derive(Clone, Copy, PartialEq)]
pub enum Kind<'a> {
    Number(f64),
    Word(u64),
    Name(&'a str),
    /// A keyword or punctuation, in its usual spelling.
    Symbol(&'static str),
    End,
}

#[derive(Clone, Copy)]
pub struct Token<'a> {
    pub kind: Kind<'a>,
    pub span: Span,
    pub starts_line: bool,
    /// For the `[` of `[... for i in ...]`, the position of the token `i`. The parser needs that
    /// name before it reaches it.
    pub counter: Option<u32>,
}

pub const KEYWORDS: [&str; 18] = [
    "and", "break", "const", "continue", "else", "ensemble", "fn", "for", "if", "in", "input", "not", "or", "output",
    "param", "repeat", "return", "while",
];

/// Each comes before those that it starts with.
const PUNCTUATION: [&str; 30] = [
    "..=", "..", "=>", "==", "!=", "<=", ">=", "<<", ">>", "+=", "-=", "*=", "/=", "+", "-", "*", "/", "%", "^", "<",
    ">", "=", "(", ")", "[", "]", "{", "}", ",", ";",
];

/// Spellings from other languages, and from typeset formulas.
const SYNONYMS: [(&str, &str); 10] = [
    ("**", "^"),
    ("&&", "and"),
    ("||", "or"),
    ("!=", "!="),
    ("!", "not"),
    ("\u{2212}", "-"),
    ("×", "*"),
    ("≤", "<="),
    ("≥", ">="),
    ("≠", "!="),
];

struct Lexer<'a> {
    source: &'a str,
    arena: &'a Bump,
    /// An empty span at the next character.
    here: Span,
}

pub fn tokens<'a>(source: &'a str, arena: &'a Bump) -> Result<Vec<Token<'a>>> {
    let mut lexer = Lexer { source, arena, here: Span::START };
    let mut tokens: Vec<Token> = Vec::new();
    let mut open_brackets = Vec::new();
    loop {
        let previous_end = lexer.here;
        lexer.skip_space();
        let start = lexer.here;
        let kind = lexer.token()?;
        match kind {
            Kind::Symbol("(" | "[" | "{") => open_brackets.push(tokens.len()),
            Kind::Symbol(")" | "]" | "}") => drop(open_brackets.pop()),
            Kind::Symbol("for") => {
                let counter = tokens.len() as u32 + 1;
                if let Some(&bracket) = open_brackets.last() {
                    tokens[bracket].counter.get_or_insert(counter);
                }
            }
            _ => {}
        }
        let span = if kind == Kind::End { previous_end } else { start.to(lexer.here) };
        let starts_line = start.line > previous_end.line;
        tokens.push(Token { kind, span, starts_line, counter: None });
        if kind == Kind::End {
            return Ok(tokens);
        }
    }
}

impl<'a> Lexer<'a> {
    fn rest(&self) -> &'a str {
        &self.source[self.here.end as usize..]
    }

    /// Moves along the line.
    fn take(&mut self, bytes: usize) -> &'a str {
        let text = &self.rest()[..bytes];
        self.here.end += bytes as u32;
        self.here.start = self.here.end;
        self.here.column += text.chars().count() as u32;
        text
    }

    fn take_while(&mut self, wanted: impl Fn(char) -> bool) -> &'a str {
        self.take(self.rest().find(|c| !wanted(c)).unwrap_or(self.rest().len()))
    }

    fn skip_space(&mut self) {
        let is_line_end = |c| c == '\n' || c == '\r';
        // Zero-width spaces come with pasted text, and Ctrl-Z ends files from DOS.
        let is_blank = |c: char| c.is_whitespace() || matches!(c, '\u{200b}' | '\u{feff}' | '\x1a');
        loop {
            self.take_while(|c| is_blank(c) && !is_line_end(c));
            if self.rest().starts_with('#') {
                self.take_while(|c| !is_line_end(c));
            }
            if !self.rest().starts_with(is_line_end) {
                return;
            }
            self.take(if self.rest().starts_with("\r\n") { 2 } else { 1 });
            (self.here.line, self.here.column) = (self.here.line + 1, 1);
        }
    }

    fn token(&mut self) -> Result<Kind<'a>> {
        let rest = self.rest();
        let Some(first) = rest.chars().next() else { return Ok(Kind::End) };
        if matches!(rest.as_bytes(), [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..]) {
            return self.number();
        }
        if first == '_' || is_xid_start(first) {
            let name = self.take_while(is_xid_continue);
            if !name.is_ascii() {
                // An accent may be a character of its own, and the name looks the same.
                return Ok(Kind::Name(self.arena.alloc_str(&name.nfc().collect::<String>())));
            }
            return Ok(KEYWORDS.iter().find(|&&k| k == name).map_or(Kind::Name(name), |k| Kind::Symbol(k)));
        }
        let mut spellings = SYNONYMS.into_iter().chain(PUNCTUATION.map(|symbol| (symbol, symbol)));
        if let Some((spelling, symbol)) = spellings.find(|(spelling, _)| rest.starts_with(spelling)) {
            self.take(spelling.len());
            return Ok(Kind::Symbol(symbol));
        }
        let start = self.here;
        let text = self.take(first.len_utf8());
        let help = match first {
            char::REPLACEMENT_CHARACTER => Some("the file is not in UTF-8: save it as that"),
            '&' | '|' => Some("the logical operators are `and`, `or` and `not`"),
            '?' => Some("write `select(condition, yes, no)`"),
            ':' => Some("a block goes in braces, and a range is written `0..n`"),
            '²' | '³' => Some("a power is written `x^2`"),
            _ => None,
        };
        let fault = start.to(self.here).fault(format!("unexpected character {}", quote(text)));
        Err(fault.help(help.map(str::to_owned)))
    }

    fn number(&mut self) -> Result<Kind<'a>> {
        let start = self.here;
        let is_word = self.rest().starts_with("0x");
        // Letters are taken too, so that `2x` is one bad number.
        loop {
            let part = self.take_while(is_xid_continue);
            let goes_on = match self.rest().as_bytes() {
                [b'.', b'.', ..] => false,
                [b'.', ..] => true,
                [b'+' | b'-', b'0'..=b'9', ..] => !is_word && part.ends_with(['e', 'E']),
                _ => false,
            };
            if !goes_on {
                break;
            }
            self.take(1);
        }
        let span = start.to(self.here);
        let text = &self.source[span.bytes()];
        let digits = text.replace('_', "");
        let (kind, help) = if is_word {
            let word = u64::from_str_radix(&digits[2..], 16);
            (word.ok().map(Kind::Word), "a word has up to 16 hexadecimal digits")
        } else {
            (digits.parse().ok().map(Kind::Number), "numbers look like `1.5e-3`, and a product needs `*`")
        };
        kind.ok_or_else(|| span.fault(format!("{} is not a number", quote(text))).advise(help))
    }
}
