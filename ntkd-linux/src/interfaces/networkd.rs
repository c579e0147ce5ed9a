//! Whether systemd-networkd will delete our routes and rules. It does so on the interfaces that it manages each time
//! that it starts or configures one, unless networkd.conf(5) says otherwise. All of this can block.

use std::{fs, path::Path};

/// Both are on by default.
const SETTINGS: [&str; 2] = ["ManageForeignRoutes", "ManageForeignRoutingPolicyRules"];
/// A file in an earlier one hides those of its name in the later ones.
const FOLDERS: [&str; 4] = ["etc/systemd", "run/systemd", "usr/local/lib/systemd", "usr/lib/systemd"];

fn read(path: impl AsRef<Path>) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into()
}

pub fn manages(index: u32) -> bool {
    // Its files are about the first network namespace, where systemd's own socket is. Another has the same indexes.
    read(format!("/run/systemd/netif/links/{index}")).lines().any(|line| line.starts_with("NETWORK_FILE="))
        && read("/proc/thread-self/net/unix").lines().any(|line| line.ends_with(" /run/systemd/notify"))
}

/// The settings that have to be turned off, in the file system at `root`.
pub fn harmful_settings(root: &Path) -> Vec<&'static str> {
    let folders = FOLDERS.map(|folder| root.join(folder));
    let main = folders.iter().map(|folder| folder.join("networkd.conf")).find(|file| file.exists());
    let mut drop_ins = Vec::new();
    for folder in &folders {
        let entries = fs::read_dir(folder.join("networkd.conf.d")).into_iter().flatten().flatten();
        drop_ins.extend(entries.map(|entry| (entry.file_name().into_encoded_bytes(), entry.path())));
    }
    drop_ins.retain(|(name, _)| name.ends_with(b".conf"));
    tiny_sort::stable::sort_by(&mut drop_ins, |a, b| a.0.cmp(&b.0));
    drop_ins.dedup_by(|a, b| a.0 == b.0);
    let mut is_on = SETTINGS.map(|_| true);
    for file in main.iter().chain(drop_ins.iter().map(|(_, file)| file)) {
        apply(&read(file), &mut is_on);
    }
    SETTINGS.into_iter().zip(is_on).filter_map(|(setting, is_on)| is_on.then_some(setting)).collect()
}

fn apply(text: &str, is_on: &mut [bool; 2]) {
    let mut section = "";
    for line in text.lines().map(str::trim) {
        if line.starts_with('[') {
            section = line;
        } else if let (Some((key, value)), "[Network]") = (line.split_once('='), section)
            && let Some(index) = SETTINGS.iter().position(|setting| *setting == key.trim())
        {
            let means_no = |word: &&str| word.eq_ignore_ascii_case(value.trim());
            is_on[index] = !["0", "f", "false", "n", "no", "off"].iter().any(means_no);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_file_by_name_counts_and_etc_hides_the_other_folders() {
        let root = std::env::temp_dir().join(format!("ntkd-networkd-{}", std::process::id()));
        let with = |file: &str, text: &str| {
            let file = root.join(file);
            fs::create_dir_all(file.parent().unwrap()).unwrap();
            fs::write(file, text).unwrap();
            harmful_settings(&root)
        };
        let commented = "[Network]\n#ManageForeignRoutes=no\n[DHCPv4]\nManageForeignRoutes=no";
        assert_eq!(with("etc/systemd/networkd.conf", commented), SETTINGS);
        let off = "[Network]\r\nManageForeignRoutes = No\r\nManageForeignRoutingPolicyRules=0";
        assert_eq!(with("etc/systemd/networkd.conf.d/a.conf.bak", off), SETTINGS);
        assert!(with("usr/lib/systemd/networkd.conf.d/a.conf", off).is_empty());
        assert_eq!(with("run/systemd/networkd.conf.d/b.conf", "[Network]\nManageForeignRoutes=yes"), SETTINGS[..1]);
        assert_eq!(with("etc/systemd/networkd.conf.d/a.conf", ""), SETTINGS);
        fs::remove_dir_all(&root).unwrap();
    }
}
