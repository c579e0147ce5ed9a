//! This router's names, and its key for them.

crate::table::faults! {
    enum NameFault;

    Pending { name: String } = "name_pending",
        "the name {name} is still pending, because the routers that should keep it do not answer",
        "look for loss in `ntkd neighbours`, and upgrade routers that know no names; still trying";
    Cloned { name: String, router: String } = "name_cloned",
        "the name {name} is in use by a clone at {router}, which has this router's key",
        "give one of the two another name, and reload; if this router replaces that one, switch that one off";
    Lost { name: String, owner: String, free_in: String, key_file: String } = "name_lost",
        "the name {name} is lost to {owner}, which claimed it first; it falls free in {free_in} unless that router \
         renews it",
        "choose another name, or if this router replaces that one, copy its key to {key_file} and reload";
    KeyDamaged { path: String, error: String, effect: &'static str } = "name_key_damaged",
        "cannot use the key file {path} ({error}), so {effect}",
        "put back a copy of it; or remove it for a new key, which waits for the old one's names";
    KeyInaccessible { path: String, error: String, effect: &'static str } = "name_key_inaccessible",
        "cannot use the key file {path} ({error}), so {effect}",
        "see that the daemon's user owns it, and can write to its folder, and that this has room";
}
