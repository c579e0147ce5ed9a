//! Each LAN's number, which decides its networks. The numbers are stored, so that neither a change of the list nor a
//! restart renumbers the clients.

use anyhow::{Context, Result, ensure};

/// The file has this line, and then a number and an interface's name on each.
const HEADING: &str = "version 1\n";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NumberedLan {
    pub name: String,
    pub number: u8,
}

impl NumberedLan {
    fn overlaps(&self, other: &Self) -> bool {
        self.name == other.name || self.number == other.number
    }
}

/// The numbers in use, and those of former LANs that no other has taken: a LAN that comes and goes costs no write.
pub struct LanNumbers {
    known: Vec<NumberedLan>,
    save: Box<dyn Fn(Vec<u8>) + Send>,
}

/// One for each line after the heading, and `None` for a damaged one.
fn entries(file: &[u8]) -> Option<impl Iterator<Item = Option<NumberedLan>>> {
    let entry = |line: &[u8]| {
        let (number, name) = str::from_utf8(line).ok()?.strip_suffix('\n')?.trim_end().split_once(' ')?;
        (!name.contains('\0')).then_some(NumberedLan { name: name.into(), number: number.parse().ok()? })
    };
    Some(file.strip_prefix(HEADING.as_bytes())?.split_inclusive(|&byte| byte == b'\n').map(entry))
}

impl LanNumbers {
    /// Takes the sound lines of the stored `file`. `save` is given what that should hold, and must not block.
    pub fn new(file: &[u8], save: impl Fn(Vec<u8>) + Send + 'static) -> Self {
        Self { known: entries(file).into_iter().flatten().flatten().collect(), save: Box::new(save) }
    }

    /// Fails if the file is damaged.
    pub fn check(file: &[u8]) -> Result<()> {
        let lans: Option<Vec<_>> = entries(file).context("its first line is unknown")?.collect();
        let lans = lans.context("a line is not a number and a name")?;
        ensure!(!lans.is_empty(), "it lists no LAN");
        let clashes = |(at, lan): (usize, &NumberedLan)| lans[..at].iter().any(|other| other.overlaps(lan));
        ensure!(!lans.iter().enumerate().any(clashes), "a number or a name is there twice");
        Ok(())
    }

    /// Numbers the LANs `names`, and has the numbers stored. There is room for those below `capacity`.
    pub(super) fn assign(&mut self, names: &[String], capacity: usize) -> Vec<NumberedLan> {
        let lans = assign(names, &self.known, capacity);
        let is_current = |old: &NumberedLan| lans.iter().all(|lan| lan == old || !lan.overlaps(old));
        // In the file's order, so that the same numbers give the same bytes.
        for lan in std::mem::take(&mut self.known).into_iter().filter(is_current).chain(lans.iter().cloned()) {
            if !self.known.iter().any(|other| other.overlaps(&lan)) {
                self.known.push(lan);
            }
        }
        if !lans.is_empty() {
            let lines = self.known.iter().map(|NumberedLan { name, number }| format!("{number} {name}\n"));
            (self.save)(lines.fold(HEADING.to_owned(), |text, line| text + &line).into());
        }
        lans
    }
}

/// Numbers the LANs `names`. One that is `known` keeps its number, unless that has no room and one with room is free.
/// There is room for the numbers below `capacity`.
fn assign(names: &[String], known: &[NumberedLan], capacity: usize) -> Vec<NumberedLan> {
    let mut numbers: Vec<Option<u8>> = Vec::new();
    for name in names {
        let number = known.iter().find(|lan| lan.name == *name).map(|lan| lan.number);
        numbers.push(if numbers.contains(&number) { None } else { number });
    }
    let has_room = |number: u8| usize::from(number) < capacity;
    for at in 0..numbers.len() {
        if let Some(free) = (0..=u8::MAX).find(|&number| !numbers.contains(&Some(number)))
            && numbers[at].is_none_or(|number| !has_room(number) && has_room(free))
        {
            numbers[at] = Some(free);
        }
    }
    let numbered = |(name, number): (&String, Option<u8>)| Some(NumberedLan { name: name.clone(), number: number? });
    names.iter().zip(numbers).filter_map(numbered).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn numbers(names: &str, known: &[(&str, u8)], capacity: usize) -> Vec<u8> {
        let known = Vec::from_iter(known.iter().map(|&(name, number)| NumberedLan { name: name.into(), number }));
        let names = Vec::from_iter(names.split(' ').map(String::from));
        assign(&names, &known, capacity).iter().map(|lan| lan.number).collect()
    }

    #[test]
    fn a_lan_keeps_its_number_unless_another_gives_it_room() {
        assert_eq!(numbers("a b", &[], 4), [0, 1]);
        assert_eq!(numbers("new c b", &[("a", 0), ("b", 1), ("c", 2)], 4), [0, 2, 1]);
        assert_eq!(numbers("b c", &[("a", 0), ("b", 1), ("c", 2)], 1), [0, 2]);
        assert_eq!(numbers("a b", &[("a", 3), ("b", 3)], 4), [3, 0]);
    }

    #[test]
    fn a_new_order_or_a_lan_that_comes_and_goes_changes_no_byte() {
        let (file, (sender, saved)) = (b"version 1\n1 guest\n0 home\n", std::sync::mpsc::channel());
        let mut numbers = LanNumbers::new(file, move |bytes| sender.send(bytes).unwrap());
        let mut set = |names: &str| numbers.assign(&Vec::from_iter(names.split_whitespace().map(String::from)), 4);
        for names in ["home guest", "home", "guest home", "", "guest", "home guest"] {
            set(names);
        }
        assert!(saved.try_iter().all(|bytes| bytes == file));
        set("home office");
        assert_eq!(saved.try_recv().unwrap(), b"version 1\n0 home\n1 office\n");
    }

    #[test]
    fn damage_is_noticed_and_the_sound_lines_are_kept() {
        assert!(LanNumbers::check(b"version 1\n1 guest\n0 home\n").is_ok());
        for rest in [&b"0 ho"[..], b"0\n", b"256 home\n", b"0 \xff\n", b"0 h\0\0\n", b"1 home\n", b"0 guest\n"] {
            let file = [b"version 1\n1 guest\n", rest].concat();
            assert!(LanNumbers::check(&file).is_err(), "{rest:?}");
            assert_eq!(LanNumbers::new(&file, drop).assign(&["guest".into()], 4)[0].number, 1);
        }
        assert!(["", "version 1\n", "0 home\n"].iter().all(|file| LanNumbers::check(file.as_bytes()).is_err()));
    }
}
