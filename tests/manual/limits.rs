//! The numbers in the tables of limits, against their constants. Most of those are private, so the source is read.

use syn::{BinOp, Expr, ImplItem, Item, Lit};

use crate::{assert_lists, page::Page, tree};

/// A line for each row: its first cell, a file, and that file's constant for each number in the second cell.
const SOURCES: &str = include_str!("limits.txt");

fn constant(file: &str, name: &str) -> Expr {
    let mut found = Vec::new();
    for item in tree::rust_items(file) {
        match item {
            Item::Const(it) if it.ident == name => found.push(*it.expr),
            Item::Impl(block) => found.extend(block.items.into_iter().filter_map(|item| match item {
                ImplItem::Const(it) if it.ident == name => Some(it.expr),
                _ => None,
            })),
            _ => {}
        }
    }
    assert_eq!(found.len(), 1, "{file} should have one constant {name}");
    found.remove(0)
}

/// A duration counts in seconds. One below a second is the gap between two events, and counts as their rate.
fn value(expression: &Expr) -> Option<u64> {
    match expression {
        Expr::Lit(syn::ExprLit { lit: Lit::Int(number), .. }) => number.base10_parse().ok(),
        Expr::Binary(it) if matches!(it.op, BinOp::Shl(_)) => Some(value(&it.left)? << value(&it.right)?),
        Expr::Binary(it) if matches!(it.op, BinOp::Mul(_)) => Some(value(&it.left)? * value(&it.right)?),
        Expr::Call(call) => {
            let (Expr::Path(function), amount) = (&*call.func, value(call.args.first()?)?) else { return None };
            match function.path.segments.last()?.ident.to_string().as_str() {
                "from_secs" => Some(amount),
                "from_millis" => Some(1_000 / amount),
                "from_micros" => Some(1_000_000 / amount),
                _ => None,
            }
        }
        _ => None,
    }
}

fn numbers(text: &str) -> Vec<u64> {
    let mut numbers = Vec::new();
    for word in text.replace(',', "").split(' ') {
        match word {
            "KiB" => *numbers.last_mut().unwrap() <<= 10,
            "MiB" => *numbers.last_mut().unwrap() <<= 20,
            _ => numbers.extend(word.parse::<u64>()),
        }
    }
    numbers
}

#[test]
fn every_limit_has_its_constants_value() {
    let mut real = Vec::new();
    for line in SOURCES.lines() {
        let (what, source) = line.split_once(" = ").unwrap();
        let (file, names) = source.split_once(' ').unwrap();
        let read = |name| value(&constant(file, name)).unwrap_or_else(|| panic!("{file}: {name} is no plain number"));
        real.push(format!("{what}: {:?}", Vec::from_iter(names.split(' ').map(read))));
    }
    let page = Page::read("docs/reference/limits.md");
    assert_lists("limits", page.rows("what").map(|row| format!("{}: {:?}", row[0].text, numbers(&row[1].text))), real);
}
