//! The page's server. `.ci/page` tries the page itself in a browser.

use std::{
    io::{Read, Write},
    net::{TcpListener, TcpStream},
};

use ntkd_tests::*;
use serde_json::Value;

const ADDRESS: &str = "127.0.0.1:8080";

fn connect(net: &Net) -> TcpStream {
    net.mesh.inside(0, || TcpStream::connect(ADDRESS)).unwrap().unwrap()
}

fn fetch(net: &Net, request: &str, host: &str) -> String {
    let (mut stream, mut response) = (connect(net), String::new());
    write!(stream, "{request} HTTP/1.1\r\nHOST: {host}\r\n\r\n").unwrap();
    stream.read_to_string(&mut response).unwrap();
    response
}

fn json(net: &Net, path: &str) -> Value {
    let response = fetch(net, &format!("GET {path}"), ADDRESS);
    serde_json::from_str(response.split_once("\r\n\r\n").unwrap().1).unwrap_or_default()
}

fn served() -> Net {
    let mut net = Net::new(LINE, Wired, "");
    net.seat(&[[1, 2, 1], [1, 2, 2], [1, 2, 3]]);
    net.configure(0, &format!("web = '{ADDRESS}'\nnames = ['roof', 'nas=192.168.7.9']"));
    net.configure(2, "contact = '</script><b>'");
    net.boot();
    net
}

#[test]
fn it_answers_only_to_its_own_names_and_only_reads() {
    scenario(&[], || {
        let net = served();
        until("the names are held", || net.json(0, "names")["claims"].to_string().matches("held").count() == 2);
        for host in
            ["localhost:1", "[::1]:8080", "10.1.2.1", "[fd6e:746b:102:100::1]", "roof", "Roof.ntk.internal.:8080"]
        {
            let page = fetch(&net, "GET /", host);
            assert!(
                page.starts_with("HTTP/1.1 200") && page.contains("Content-Security-Policy: default-src 'none'"),
                "{host}"
            );
        }
        for host in ["", "example.org", "roof.example.org", "localhost.example.org", "nas.ntk.internal", "10.1.2.2"] {
            assert!(fetch(&net, "GET /mesh.json", host).starts_with("HTTP/1.1 421"), "{host}");
        }
        for (request, code) in [
            ("POST /", 405),
            ("GET /../etc/passwd", 404),
            ("GET /router.json?roof", 400),
            ("GET /router.json?10.9.9.9", 503),
        ] {
            assert!(fetch(&net, request, ADDRESS).starts_with(&format!("HTTP/1.1 {code}")), "{request}");
        }
        assert_eq!(json(&net, "/router.json?10.1.2.3")["routers"][0]["contact"], "</script><b>");
        let file = printed(net.ntkd(0, "mesh --format html"));
        assert!(file.contains(r"\u003c/script>\u003cb>") && file.matches("</script>").count() == 2);
    });
}

#[test]
fn stalled_viewers_keep_nobody_out_and_many_share_one_walk() {
    scenario(&[], || {
        let net = served();
        let _stalled = Vec::from_iter((0..40).map(|_| connect(&net)));
        until("the walk is done", || json(&net, "/mesh.json")["routers"][2].is_object());
        // A walk lives for five seconds, and uptimes tell one from another.
        let (start, mut walks) = (std::time::Instant::now(), Vec::new());
        for _ in 0..100 {
            walks.push(json(&net, "/mesh.json")["routers"].take());
        }
        walks.retain(Value::is_array);
        walks.dedup();
        assert!((1..=2 + start.elapsed().as_secs() / 5).contains(&(walks.len() as u64)), "{walks:?}");
    });
}

#[test]
fn a_port_that_is_taken_is_a_problem_until_it_is_free() {
    scenario(&[], || {
        let net = Net::seated(PAIR, Wired, "");
        let other = net.mesh.inside(0, || TcpListener::bind(ADDRESS)).unwrap().unwrap();
        net.configure(0, &format!("web = '{ADDRESS}'"));
        assert!(printed(net.ntkd(0, "reload")).contains("applied web"));
        until("it is a problem", || net.json(0, "status")["problem_details"][0]["code"] == "web_port_closed");
        drop(other);
        until("it is over", || net.json(0, "status")["well"] == true);
        assert_eq!(json(&net, "/links.json")["links"][0]["interface"], "mesh0");
    });
}
