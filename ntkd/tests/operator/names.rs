//! Names as an operator meets them: their settings, the key file, the commands and the DNS port.

use std::{
    fs,
    net::{TcpListener, TcpStream, UdpSocket},
    os::unix::fs::{MetadataExt, symlink},
};

use qspn_lab::mesh::isolated;
use serde_json::json;

use crate::{
    node::{ALL_INTERFACES, Node, failure, line, ntkd, printed, until, until_delivered, until_settled},
    settings::check,
    sharing_settings::assert_lines,
};

#[test]
fn every_form_is_listed_and_reads_back() {
    let file = "names = ['Roof', 'nas = 192.168.7.9, FD00::9', 'roof', '7', 'NAS=::1:0:0:0:9', 'cam=0.0.0.5']\n\
                dns = ['127.0.0.1:5354', '::1', '[::1]', '192.168.7.1']\ndomain = 'Mesh.Example.'\nname_time = '120min'";
    let listing = printed(check(ntkd(&["check", "eth0"]), file));
    assert_lines(
        &listing,
        &[
            r#"names = ["roof", "nas=192.168.7.9,fd00::9,::1:0:0:0:9", "7", "cam=0.0.0.5"]"#,
            r#"dns = ["127.0.0.1:5354", "[::1]:53", "192.168.7.1:53"]"#,
            r#"domain = "mesh.example""#,
            r#"name_time = "2h""#,
        ],
    );
    assert_eq!(printed(check(ntkd(&["check"]), &listing)), listing);
    let flags = ["check", "eth0", "--name", "a=192.168.7.1,192.168.7.2", "--name", "b", "--dns", "off"];
    assert_lines(&printed(check(ntkd(&flags), file)), &[r#"names = ["a=192.168.7.1,192.168.7.2", "b"]"#, "dns = []"]);
}

#[test]
fn a_mistake_is_named_with_its_rule() {
    let many = format!("names = '{}'", Vec::from_iter((0..65).map(|number| format!("n{number}"))).join(" "));
    let long = format!("domain = '{}'", ["a".repeat(63).as_str(); 3].join("."));
    for (file, words) in [
        ("names = 'my_roof'", "\"my_roof\" is no name: a name has only the letters a to z, digits and hyphens"),
        ("names = 'roof.ntk.internal'", "leave out the domain"),
        ("names = ['nas=192.168.7.9', 'roof.ntk.internal']", "leave out the domain"),
        ("names = ['roof', '192.168.7.9']", "write NAME=192.168.7.9"),
        ("names = '=192.168.7.9'", "at least one character"),
        ("names = 'nas='", "nas: \"\" is not an IP address"),
        ("names = 'nas=192.168.7.9,192.168.7.0/24'", "is not an IP address"),
        ("names = 'nas=127.0.0.1'", "no other router can reach"),
        ("names = 'nas nas=192.168.7.9'", "both to this router and to a host"),
        ("names = 'nas=fd00::1,fd00::2,fd00::3,fd00::4,fd00::5'", "at most 4 addresses"),
        (&many, "at most 64 names"),
        ("dns = 5354", "write 127.0.0.1:5354"),
        ("dns = '127.0.0.1:0'", "no address to listen on"),
        ("domain = 'a..b'", "at least one character"),
        (&long, "at most 189 characters"),
        ("name_time = '31d'", "from 5s to 30d"),
        ("name_time = 'off'", "from 5s to 30d"),
    ] {
        let error = failure(check(ntkd(&["check", "eth0"]), file));
        assert!(error.contains(words), "{file}: {error}");
    }
    assert!(failure(check(ntkd(&["check", "eth0", "--name", "roof-"]), "")).starts_with("ntkd: --name: "));
}

#[test]
fn the_commands_take_and_show_names() {
    isolated(|| {
        let mesh = line(2);
        let node = Node::start(&mesh, 0, ALL_INTERFACES);
        let roof = Node::start(&mesh, 1, &format!("{ALL_INTERFACES}names = 'roof'"));
        until_settled(&mesh, &node, 1);
        let status = roof.json(&["status"]);
        let [address, ipv4, ipv6] = ["address", "ipv4", "ipv6"].map(|field| status[field].as_str().unwrap());
        for asked in ["roof", "ROOF.ntk.Internal.", address, ipv4, ipv6] {
            until(asked, || node.json(&["resolve", asked])["names"] == json!(["roof.ntk.internal"]));
        }
        let shows = |node: &Node, words: &[&str], text: &str| {
            until(&format!("{words:?} has {text:?}"), || {
                String::from_utf8_lossy(&node.ask(words).stdout).contains(text)
            });
        };
        shows(&node, &["resolve", "roof"], &format!("{ipv6}  roof.ntk.internal\n"));
        shows(&node, &["route", "roof"], &format!("roof.ntk.internal ({ipv4}) is node {address}"));
        shows(&node, &["neighbours"], "  roof  up");
        for format in ["tree", "dot"] {
            shows(&node, &["map", "--format", format], &format!("{address} (roof)"));
        }
        shows(&node, &["names"], "this router claims no name");
        shows(&roof, &["names"], "held\n");
        until("each router is listed once as a holder", || {
            roof.json(&["names"])["claims"][0]["holders"].as_array().unwrap().len() == 2
        });
        shows(&roof, &["status"], "  roof.ntk.internal\n");
        for free in ["cellar", "192.0.2.1"] {
            until("it is known to be free", || node.ask(&["resolve", free]).status.code() == Some(3));
        }
        assert!(failure(node.ask(&["resolve", "www.example.org"])).contains("directly under ntk.internal"));
        assert!(failure(node.ask(&["route", "cellar"])).contains("cellar.ntk.internal"));
        assert!(!node.folder.join("names.key").exists());
        assert_eq!(fs::metadata(roof.folder.join("names.key")).unwrap().mode() & 0o777, 0o600);
    });
}

#[test]
fn a_key_file_that_cannot_be_used_is_left_alone_and_stops_only_the_claims() {
    isolated(|| {
        let (mesh, settings) = (line(2), format!("{ALL_INTERFACES}names = 'roof'"));
        let [damaged, dangling] = [0, 1].map(|host| mesh.folder(host).join("names.key"));
        fs::write(&damaged, "c0ffee").unwrap();
        symlink("unmounted/key", &dangling).unwrap();
        let nodes = [0, 1].map(|host| Node::start(&mesh, host, &settings));
        until_delivered(&mesh, 0, 1);
        for node in &nodes {
            node.until_problem("so no name is claimed");
        }
        assert!(fs::read(&damaged).unwrap() == b"c0ffee" && dangling.is_symlink());

        fs::write(&damaged, "5A".repeat(32) + "\r\n").unwrap();
        nodes[0].reload(&settings);
        let is_held = || nodes[0].json(&["names"])["claims"][0]["state"] == "held";
        until("the name is held", is_held);
        fs::write(&damaged, "").unwrap();
        nodes[0].reload(&settings);
        nodes[0].until_problem("a restart would lose the names");
        until("the name is still held", is_held);
    });
}

#[test]
fn a_taken_dns_port_and_a_missing_address_are_named_and_waited_for() {
    isolated(|| {
        let mesh = line(2);
        let open = || (UdpSocket::bind("127.0.0.1:53").unwrap(), TcpListener::bind("127.0.0.2:53").unwrap());
        let taken = mesh.inside(0, open).unwrap();
        let node = Node::start(&mesh, 0, &format!("{ALL_INTERFACES}dns = '127.0.0.1 127.0.0.2 192.168.7.1'"));
        let _other = Node::start(&mesh, 1, ALL_INTERFACES);
        until_delivered(&mesh, 0, 1);
        for words in ["127.0.0.1:53 (Address", "127.0.0.2:53 (Address", "192.168.7.1:53 until this host has"] {
            node.until_problem(&format!("cannot serve DNS on {words}"));
        }
        drop(taken);
        mesh.set_address(0, "192.168.7.1".parse().unwrap(), true).unwrap();
        node.until_well();
        let listens = |ip| mesh.inside(0, || TcpStream::connect((ip, 53))).unwrap().is_ok();
        assert_eq!(["127.0.0.1", "127.0.0.2", "192.168.7.1"].map(listens), [true; 3]);
        assert_eq!(node.reload(ALL_INTERFACES)["applied"], json!(["dns"]));
        until("the port is closed", || !listens("127.0.0.1"));
    });
}
