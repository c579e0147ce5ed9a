//! The JSON fields, against the types that are printed. No one mesh would give every field a value.

use std::collections::{BTreeMap, BTreeSet};

use syn::{Attribute, GenericArgument, Item, PathArguments, Type};

use crate::{assert_lists, page::Page, tree};

const DAEMON: &str = "ntkd/src/view";
const REPORTS: &str = "qspn-report/src/view";

/// Each command, where its types are, and the type that it prints.
const OUTPUTS: [(&str, &str, &str); 18] = [
    ("status", DAEMON, "Status"),
    ("neighbours[]", DAEMON, "NeighbourView"),
    ("routes[]", DAEMON, "RouteView"),
    ("prefixes[]", DAEMON, "PrefixView"),
    ("route", DAEMON, "LookupView"),
    ("map", DAEMON, "MapView"),
    ("gateways", DAEMON, "GatewaysView"),
    ("names", DAEMON, "NamesView"),
    ("resolve", DAEMON, "ResolutionView"),
    ("clients[]", DAEMON, "ClientView"),
    ("identities[]", DAEMON, "IdentityView"),
    ("drain", DAEMON, "DrainView"),
    ("migrate", DAEMON, "NodeAddress"),
    ("reload", DAEMON, "Reloaded"),
    ("mesh", REPORTS, "MeshView"),
    ("trace", REPORTS, "TraceView"),
    ("watch", "ntkd/src/log", "LogEvent"),
    ("sim", "qspn-lab/src/sim", "Outcome"),
];

/// The fields of a struct, each with its type, or the values of an enum.
type Members = Vec<(String, Option<Type>)>;

/// The structs and enums in a folder, by name.
fn types_in(folder: &str) -> BTreeMap<String, Item> {
    let items = tree::files(folder).into_iter().flat_map(tree::rust_items);
    let named = items.filter_map(|item| match &item {
        Item::Struct(it) => Some((it.ident.to_string(), item)),
        Item::Enum(it) => Some((it.ident.to_string(), item)),
        _ => None,
    });
    named.collect()
}

fn serde_options(attributes: &[Attribute]) -> Vec<String> {
    let lists = attributes.iter().filter(|it| it.path().is_ident("serde")).map(|it| it.meta.require_list().unwrap());
    let options = lists.map(|list| list.tokens.to_string()).collect::<Vec<_>>().join(",").replace(' ', "");
    let options = Vec::from_iter(options.split(',').map(String::from));
    let renames = |option: &String| option == "flatten" || option.starts_with("rename=");
    assert!(!options.iter().any(renames), "this test does not know what {options:?} prints");
    options
}

fn snake_case(name: &str) -> String {
    let words = name.chars().map(|it| if it.is_uppercase() { format!("_{}", it.to_lowercase()) } else { it.into() });
    words.collect::<String>()[1..].into()
}

fn members(item: &Item) -> Members {
    let is_printed = |attributes| !serde_options(attributes).contains(&"skip".into());
    match item {
        Item::Struct(it) => {
            let fields = it.fields.iter().filter(|field| is_printed(&field.attrs));
            fields.map(|field| (field.ident.as_ref().unwrap().to_string(), Some(field.ty.clone()))).collect()
        }
        Item::Enum(it) => {
            assert_eq!(serde_options(&it.attrs), [r#"rename_all="snake_case""#], "{}", it.ident);
            let values = it.variants.iter().filter(|value| is_printed(&value.attrs));
            values.map(|value| (snake_case(&value.ident.to_string()), None)).collect()
        }
        _ => unreachable!(),
    }
}

/// The name of the type inside any options and lists, and `[]` for each list.
fn innermost(outer: &Type) -> Option<(String, String)> {
    let Type::Path(path) = outer else { return None };
    let last = path.path.segments.last()?;
    let PathArguments::AngleBracketed(inner) = &last.arguments else {
        return Some((last.ident.to_string(), String::new()));
    };
    let GenericArgument::Type(inner) = inner.args.last()? else { return None };
    let (name, lists) = innermost(inner)?;
    Some((name, if last.ident == "Vec" { lists + "[]" } else { lists }))
}

/// A place in the output that has fields or a choice of values.
struct Place {
    /// Such as `status.interfaces[].peers[]`.
    path: String,
    parent: Option<String>,
    /// With its folder.
    type_name: String,
    members: Vec<String>,
}

fn places() -> Vec<Place> {
    let folders = BTreeSet::from(OUTPUTS.map(|(_, folder, _)| folder));
    let types = BTreeMap::from_iter(folders.into_iter().map(|folder| (folder, types_in(folder))));
    let mut next = Vec::from(OUTPUTS.map(|(path, folder, name)| (path.to_owned(), None, folder, name.to_owned())));
    let mut places = Vec::new();
    while let Some((path, parent, folder, name)) = next.pop() {
        let members = members(types[folder].get(&name).unwrap_or_else(|| panic!("{folder} has no type {name}")));
        for (field, kind) in &members {
            if let Some((inner, lists)) = kind.as_ref().and_then(innermost)
                && types[folder].contains_key(&inner)
            {
                next.push((format!("{path}.{field}{lists}"), Some(path.clone()), folder, inner));
            }
        }
        let members = members.into_iter().map(|(name, _)| name).collect();
        places.push(Place { path, parent, type_name: format!("{folder}: {name}"), members });
    }
    places
}

/// A type has one row, which names every place where it is used. Only the row's first path is followed further down.
#[test]
fn every_field_and_value_is_listed() {
    let (page, places) = (Page::read("docs/reference/json.md"), places());
    let place = |path: &String| places.iter().find(|it| it.path == *path).unwrap_or_else(|| panic!("no {path}"));
    let firsts = Vec::from_iter(page.rows("path").map(|row| &row[0].terms[0]));
    let wanted = places.iter().filter(|it| it.parent.as_ref().is_none_or(|parent| firsts.contains(&parent)));
    assert_lists("paths", page.terms("path"), wanted.map(|it| it.path.clone()));
    let types = firsts.iter().map(|path| place(path).type_name.clone());
    assert_lists("types", types, places.iter().map(|it| it.type_name.clone()));
    for row in page.rows("path") {
        for path in &row[0].terms {
            assert_lists(path, row[1].terms.clone(), place(path).members.clone());
        }
    }
}
