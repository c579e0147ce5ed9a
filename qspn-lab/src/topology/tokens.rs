//! The words of DOT and GML, which share their lexical rules but for strings.
//!
//! The crates that read these whole are under the GPL, or refuse real numbers, accents, a graph on one line or a
//! subgraph with no name, or recurse without a limit. So the grammars are ours, on a library of parsers.

use anyhow::{Error, Result};
use winnow::{
    Parser,
    ascii::till_line_ending,
    combinator::{alt, delimited, opt, repeat},
    error::EmptyError,
    token::{any, one_of, take_till, take_until, take_while},
};

use crate::text::{Text, quoted};

/// How deep brackets may nest, so that no file can exhaust the stack.
pub(super) const MAX_DEPTH: usize = 100;

type Parsed<T> = Result<T, EmptyError>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Language {
    Dot,
    Gml,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Token {
    /// A keyword, a name or a number.
    Word(String),
    Quoted(String),
    /// `--` or `->`.
    Edge,
    Mark(char),
    End,
}

fn blanks(input: &mut &str) -> Parsed<()> {
    let to_line_end = (alt(("//", "#")), till_line_ending).void();
    let comment = ("/*", take_until(0.., "*/"), "*/").void();
    repeat(0.., alt((take_while(1.., char::is_whitespace).void(), to_line_end, comment))).parse_next(input)
}

fn word(input: &mut &str) -> Parsed<String> {
    let digits = || take_while(1.., '0'..='9');
    let exponent = (one_of(['e', 'E']), one_of(['+', '-']), digits());
    let real = (take_while(1.., ('0'..='9', '.')), exponent).void();
    let plain = take_while(1.., |c: char| c.is_ascii_alphanumeric() || "_.".contains(c) || c > '\u{a0}').void();
    (opt(one_of(['+', '-'])), alt((real, plain))).take().map(String::from).parse_next(input)
}

/// A backslash escapes a quote or the end of a line, and otherwise stands for itself.
fn dot_string(input: &mut &str) -> Parsed<String> {
    let escape = alt(("\\\"".value("\""), "\\\n".value(""), "\\\\", "\\"));
    delimited('"', repeat(0.., alt((take_till(1.., ['"', '\\']), escape))), '"').parse_next(input)
}

/// It has XML's entities, and no backslashes.
fn gml_string(input: &mut &str) -> Parsed<String> {
    let raw: &str = delimited('"', take_till(0.., '"'), '"').parse_next(input)?;
    Ok(quick_xml::escape::unescape(raw).map_or(raw.into(), String::from))
}

/// DOT's `<...>`, in which the brackets pair up.
fn html(input: &mut &str) -> Parsed<String> {
    if !input.starts_with('<') {
        return Err(EmptyError);
    }
    let mut depth = 0;
    let end = input.find(|c| {
        depth += i64::from(c == '<') - i64::from(c == '>');
        depth == 0
    });
    let (inside, rest) = input.split_at(end.ok_or(EmptyError)?);
    *input = &rest[1..];
    Ok(inside[1..].into())
}

/// Reads tokens one by one, with one in view.
pub(super) struct Tokens<'a> {
    text: &'a Text<'a>,
    language: Language,
    rest: &'a str,
    pub next: Token,
    /// Where the token in view begins.
    pub offset: usize,
}

impl<'a> Tokens<'a> {
    pub fn new(text: &'a Text<'a>, language: Language) -> Result<Self> {
        let mut tokens = Self { text, language, rest: &text.body, next: Token::End, offset: 0 };
        tokens.advance()?;
        Ok(tokens)
    }

    /// Gives the token in view, and reads the next.
    pub fn advance(&mut self) -> Result<Token> {
        let _ = blanks(&mut self.rest);
        self.offset = self.text.body.len() - self.rest.len();
        let string = if self.language == Language::Dot { dot_string } else { gml_string };
        let mut token = alt((
            alt(("--", "->")).value(Token::Edge),
            word.map(Token::Word),
            alt((string, html)).map(Token::Quoted),
            any.verify(|mark| *mark != '"').map(Token::Mark),
        ));
        let next = if self.rest.is_empty() { Ok(Token::End) } else { token.parse_next(&mut self.rest) };
        let next = next.map_err(|_| self.error("a quote opens here and never closes"))?;
        Ok(std::mem::replace(&mut self.next, next))
    }

    pub fn skip(&mut self, mark: char) -> Result<bool> {
        let is_there = self.next == Token::Mark(mark);
        if is_there {
            self.advance()?;
        }
        Ok(is_there)
    }

    pub fn expect(&mut self, mark: char) -> Result<()> {
        if self.skip(mark)? { Ok(()) } else { Err(self.unexpected(&format!("\"{mark}\""))) }
    }

    pub fn is_keyword(&self, keywords: &[&str]) -> bool {
        matches!(&self.next, Token::Word(word) if keywords.iter().any(|it| it.eq_ignore_ascii_case(word)))
    }

    /// Takes a word or a string. `what` says what it should be.
    pub fn value(&mut self, what: &str) -> Result<String> {
        let (Token::Word(value) | Token::Quoted(value)) = self.next.clone() else { return Err(self.unexpected(what)) };
        self.advance()?;
        Ok(value)
    }

    pub fn error(&self, cause: impl std::fmt::Display) -> Error {
        self.text.error_at(self.offset, cause)
    }

    pub fn unexpected(&self, wanted: &str) -> Error {
        let found = match &self.next {
            Token::Word(text) | Token::Quoted(text) => quoted(text),
            Token::Edge => "an edge".into(),
            Token::Mark(mark) => format!("{}: put quotes around a name that holds it", quoted(&mark.to_string())),
            Token::End => "the end of the file: it was cut short".into(),
        };
        self.error(format!("expected {wanted}, and found {found}"))
    }
}
