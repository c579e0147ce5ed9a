//! The DNS responder, with real dig, and with the dnsmasq of docs/guide/names.md.

use std::{
    io::{Read, Write},
    net::{TcpStream, UdpSocket},
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::Duration,
};

use ntkd_tests::*;

use crate::{
    guide::block,
    manual::{serve, shell, write},
    names::{await_claim, await_resolved},
};

/// For the address of roof.ntk.internal.
const QUERY: &[u8] = b"\0\x07\0\0\0\x01\0\0\0\0\0\0\x04roof\x03ntk\x08internal\0\0\x01\0\x01";

/// What dig prints, with single spaces between the words.
fn dig(net: &Net, host: usize, words: &str) -> String {
    let mut dig = tool(&format!("dig -r +tries=1 +timeout=6 {words}"));
    let output = net.mesh.inside(host, || dig.output()).unwrap().unwrap();
    Vec::from_iter(String::from_utf8_lossy(&output.stdout).split_whitespace()).join(" ")
}

/// A busy machine can make any lookup end in SERVFAIL, so it asks until the reply has all these parts.
#[track_caller]
fn await_reply(net: &Net, host: usize, words: &str, parts: &[&str]) {
    until(&format!("`dig {words}` prints {parts:?}"), || {
        let reply = dig(net, host, words);
        eprintln!("{reply}");
        parts.iter().all(|part| reply.contains(part)) && !reply.contains("malformed")
    });
}

/// Host 0 has the responder, and host 2 the names.
fn line(dns: &str) -> Net {
    let mut net = Net::new(LINE, Wired, "");
    net.seat(&[[1, 2, 1], [1, 2, 2], [1, 2, 3]]);
    net.configure(0, dns);
    net.configure(2, "names = ['roof', 'printer=192.168.7.20']\nannounce = '192.168.7.0/24'");
    net.boot();
    net
}

#[test]
fn dig_gets_each_kind_of_answer() {
    scenario(&["dig"], || {
        let mut net = line("dns = ['0.0.0.0', '::', '[::]:5354']");
        let (ipv4, ipv6) = (net.ip(2, V4), net.ip(2, V6));
        let ask = |net: &Net, words: &str, parts: &[&str]| await_reply(net, 0, &format!("@127.0.0.1 {words}"), parts);
        let record = format!("rOOf.NTK.internal. 1 IN A {ipv4}");
        for way in ["+edns", "+noedns", "+dnssec", "+tcp", "-p 5354 +tcp"] {
            ask(&net, &format!("{way} rOOf.NTK.internal"), &["NOERROR", "flags: qr aa rd;", &record]);
        }
        await_reply(&net, 1, &format!("@{} rOOf.NTK.internal", net.ip(0, V6)), &[&record]);
        // dig takes no reply from another address than it has asked.
        net.mesh.set_address(0, "fd00::53".parse().unwrap(), true).unwrap();
        for server in ["@127.0.0.2", "@127.0.0.2 -p 5354", "@fd00::53 -b ::1"] {
            await_reply(&net, 0, &format!("{server} rOOf.NTK.internal"), &[&record]);
        }
        ask(&net, "roof.ntk.internal AAAA", &[&format!("1 IN AAAA {ipv6}")]);
        ask(&net, "printer.ntk.internal", &["1 IN A 192.168.7.20"]);
        ask(&net, "roof.ntk.internal MX", &["NOERROR", "ANSWER: 0", "ntk.internal. 1 IN SOA"]);
        ask(&net, "cellar.ntk.internal", &["NXDOMAIN", "ntk.internal. 1 IN SOA"]);
        for ip in [ipv4, ipv6] {
            ask(&net, &format!("-x {ip}"), &["1 IN PTR roof.ntk.internal."]);
        }
        ask(&net, "-x 192.168.7.20", &["1 IN PTR printer.ntk.internal."]);
        ask(&net, &format!("-x {}", net.ip(1, V4)), &["NXDOMAIN", "10.in-addr.arpa. 1 IN SOA"]);
        ask(&net, "+edns=1 +noednsnegotiation roof.ntk.internal", &["BADVERS", "EDNS: version: 0"]);
        for outside in ["example.org", "-x 192.0.2.1"] {
            ask(&net, outside, &["REFUSED", "flags: qr rd;"]);
        }

        net.configure(0, "dns = '[::]:53'\ndomain = 'mesh'");
        printed(net.ntkd(0, "reload"));
        ask(&net, "roof.mesh", &[&format!("1 IN A {ipv4}")]);
        ask(&net, "roof.ntk.internal", &["REFUSED"]);
        ask(&net, "-p 5354 roof.mesh", &["connection refused"]);

        until("another router keeps the record", || net.json(1, "names")["records"] == 2);
        net.kill(2);
        ask(&net, "roof.mesh", &["SERVFAIL"]);
        until("the name is reserved", || net.json(0, "resolve roof")["outcome"] == "reserved");
        assert_eq!(net.ntkd(0, "resolve roof").status.code(), Some(4));
    });
}

#[test]
fn a_lan_client_resolves_through_dnsmasq_with_rebind_protection() {
    scenario(&["dig", "dnsmasq", "getent", "unshare", "mount", "sh"], || {
        let (router, roof, laptop) = (0, 1, 2);
        let mut net = Net::new(&[(router, roof), (router, laptop)], Wired, "");
        net.seat(&[[1, 2, 1], [1, 2, 2]]);
        net.configure(router, &block("names", "Let every program use the names", "toml"));
        net.start_with(router, "mesh0");
        net.start_with(roof, "mesh0 --name roof");
        net.run(router, "ip address add 192.168.1.1/24 dev mesh1");
        net.run(laptop, "ip address add 192.168.1.2/24 dev mesh0");
        // The last three are OpenWrt's defaults. The others keep it from this machine's users, files and servers.
        let flags =
            "--no-daemon --log-facility=- --no-resolv --no-hosts --stop-dns-rebind --bogus-priv --domain-needed";
        let file = write(&net, router, "ntkd.conf", &block("names", "dnsmasq", "dnsmasq"));
        let _dnsmasq = serve(&net, router, &mut tool(&format!("dnsmasq {flags} --conf-file={}", file.display())));
        await_claim(&net, roof, "held");

        let settings = write(&net, laptop, "resolv.conf", "nameserver 192.168.1.1\nsearch ntk.internal\n");
        let getent = |words: &str| {
            let script = format!("mount --bind {} /etc/resolv.conf; getent -s dns {words}", settings.display());
            let mut command = shell(&net, laptop, &format!("unshare --mount sh -ec '{script}'"));
            let output = net.mesh.inside(laptop, || command.output()).unwrap().unwrap();
            Vec::from_iter(String::from_utf8_lossy(&output.stdout).split_whitespace()).join(" ")
        };
        let (ipv4, ipv6) = (net.ip(roof, V4), net.ip(roof, V6));
        for (asked, ip) in
            [("roof.ntk.internal", ipv6), ("roof", ipv6), (&ipv4.to_string(), ipv4), (&ipv6.to_string(), ipv6)]
        {
            until(&format!("getent finds {asked}"), || {
                getent(&format!("hosts {asked}")) == format!("{ip} roof.ntk.internal")
            });
        }
        await_reply(&net, laptop, "@192.168.1.1 roof.ntk.internal", &[&format!("IN A {ipv4}")]);
        await_reply(&net, laptop, "@192.168.1.1 cellar.ntk.internal", &["NXDOMAIN"]);
    });
}

#[test]
fn silent_connections_keep_no_other_out_and_queries_may_be_pipelined() {
    scenario(&[], || {
        let net = line("dns = '127.0.0.1'");
        await_resolved(&net, 0, "roof", 2);
        let connect = || {
            let stream = net.mesh.inside(0, || TcpStream::connect("127.0.0.1:53")).unwrap().unwrap();
            stream.set_read_timeout(Some(PATIENCE)).unwrap();
            stream
        };
        let silent = Vec::from_iter((0..40).map(|_| connect()));
        let mut client = connect();
        client.write_all(&[&[0, QUERY.len() as u8], QUERY].concat().repeat(3)).unwrap();
        for _ in 0..3 {
            let mut length = [0; 2];
            client.read_exact(&mut length).unwrap();
            let mut reply = vec![0; u16::from_be_bytes(length).into()];
            client.read_exact(&mut reply).unwrap();
            assert!(reply.starts_with(&QUERY[..2]) && reply[12..].starts_with(&QUERY[12..]), "{reply:?}");
        }
        for mut stream in silent {
            assert_eq!(stream.read(&mut [0]).unwrap(), 0);
        }
    });
}

#[test]
fn a_cut_is_repaired_during_a_flood_of_queries() {
    const MOST_BURSTS: u32 = 50_000;
    scenario(&["dig"], || {
        let mut net = Net::new(TRIANGLE, Wired, "");
        net.seat(&[[1, 2, 1], [1, 2, 2], [1, 2, 3]]);
        net.configure(0, "dns = '127.0.0.1'");
        net.configure(1, "names = 'roof'");
        net.start_all();
        net.await_unsplit();
        await_resolved(&net, 0, "roof", 1);
        let (socket, is_over) =
            (net.mesh.inside(0, || UdpSocket::bind("127.0.0.1:0")).unwrap().unwrap(), AtomicBool::new(false));
        // Each query is for another name, so that no cache helps.
        let flood = || {
            let mut query = QUERY.to_vec();
            for burst in (0..MOST_BURSTS).take_while(|_| !is_over.load(Ordering::Relaxed)) {
                for number in 0..32 {
                    query[13..17].copy_from_slice(format!("{:04x}", (32 * burst + number) as u16).as_bytes());
                    socket.send_to(&query, "127.0.0.1:53").unwrap();
                }
                thread::sleep(Duration::from_millis(2));
            }
        };
        let ips = net.ips();
        thread::scope(|scope| {
            let flooding = scope.spawn(flood);
            until("lookups are turned away", || net.json(0, "names")["dns_replies"]["servfail"].as_u64() > Some(500));
            net.mesh.cut(0).unwrap();
            net.await_all();
            assert!(!flooding.is_finished());
            is_over.store(true, Ordering::Relaxed);
        });
        assert_eq!(net.ips(), ips);
        await_reply(&net, 0, "@127.0.0.1 roof.ntk.internal", &[&format!("IN A {}", net.ip(1, V4))]);
    });
}
