//! HTTP both ways: curl as the router's client, with every exchange held to the OpenAPI description, and a small server.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener};
use std::sync::{LazyLock, mpsc};

use serde_json::Value;

use super::link::phone_ip;
use super::router::Router;
use super::{Ran, Site, project_file};

pub const WRITE_TOKEN: &str = "write-0123456789abcdef";
pub const READ_TOKEN: &str = "read-0123456789abcdef";
pub const HOUSE_TOKEN: &str = "house-0123456789abcdef";

pub static DESCRIPTION: LazyLock<Value> = LazyLock::new(|| {
    serde_json::from_slice(&std::fs::read(project_file("src/http/openapi.json")).unwrap()).unwrap()
});

/// Writes the three tokens' files, and returns an `[http]` table with `keys` that names them.
pub fn http_table(site: &Site, keys: &str) -> String {
    let tokens = [("write", WRITE_TOKEN), ("read", READ_TOKEN), ("clearing_house", HOUSE_TOKEN)].map(
        |(role, token)| {
            site.write(&format!("{role}.token"), format!("{token}\n"));
            format!("{{ file = '{role}.token', role = '{role}' }}")
        },
    );
    let listen = if keys.contains("listen") { "" } else { "listen = ['127.0.0.1:0']" };
    format!("[http]\n{listen}\n{keys}\ntoken = [{}]\n", tokens.join(", "))
}

/// `config` is whole but for its `[http]`.
pub fn serve<'a>(site: &'a Site, config: &str) -> (Router<'a>, Api<'a>) {
    site.write("portway.toml", format!("{config}\n{}", http_table(site, "")));
    let router = Router::start(site, &["--config", "portway.toml"]);
    let api = Api::of(site, &router, 0);
    (router, api)
}

pub struct Api<'a> {
    site: &'a Site,
    pub url: String,
    /// The operations that have succeeded.
    pub used: RefCell<BTreeSet<String>>,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: Value,
    pub text: String,
}

impl<'a> Api<'a> {
    pub fn of(site: &'a Site, router: &Router, listener: usize) -> Self {
        let log = router.process.log();
        let url = log.split("serving ").nth(1 + listener).unwrap().split_once("/\n").unwrap().0;
        Self { site, url: url.replace("0.0.0.0", "127.0.0.1"), used: RefCell::default() }
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Reply {
        self.curl(path, &[], None)
    }

    #[track_caller]
    pub fn post(&self, token: &str, path: &str, body: Value) -> Reply {
        self.send(token, path, &["-H", "Content-Type: application/json"], body.to_string())
    }

    #[track_caller]
    pub fn send(&self, token: &str, path: &str, arguments: &[&str], body: impl AsRef<[u8]>) -> Reply {
        self.curl(path, &[&["--oauth2-bearer", token], arguments].concat(), Some(body.as_ref()))
    }

    #[track_caller]
    pub fn curl(&self, path: &str, arguments: &[&str], body: Option<&[u8]>) -> Reply {
        let mut curl = self.site.tool("curl");
        curl.args([
            "-qsSg",
            "--noproxy",
            "*",
            "-m",
            "50",
            "-w",
            "%{stderr}[%{http_code}, \"%{method}\", %{header_json}]",
        ]);
        curl.args(body.map_or(&[][..], |_| &["--data-binary", "@-"]))
            .args(arguments)
            .arg(format!("{}{path}", self.url));
        let ran = Ran::of(&mut curl, body.unwrap_or_default());
        let (status, method, headers): (u16, String, Value) =
            serde_json::from_str(&ran.stderr).unwrap_or_else(|_| panic!("{path}: {ran:?}"));
        let reply = Reply { status, headers, text: ran.stdout };
        self.hold_to_description(&method.to_lowercase(), path, body, &reply);
        reply
    }

    #[track_caller]
    fn hold_to_description(&self, method: &str, target: &str, body: Option<&[u8]>, reply: &Reply) {
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let fits = |template: &str| {
            template.split('/').count() == path.split('/').count()
                && template
                    .split('/')
                    .zip(path.split('/'))
                    .all(|(part, given)| part == given || part.starts_with('{'))
        };
        let mut paths = DESCRIPTION["paths"].as_object().unwrap().iter();
        let Some(operation) =
            paths.find(|(template, _)| fits(template)).and_then(|(_, item)| item.get(method))
        else {
            assert!(reply.status >= 400 || !path.starts_with("/v1"), "{method} {path} is not described");
            return if reply.status >= 400 {
                check(&DESCRIPTION["components"]["schemas"]["Error"], &reply.json())
            };
        };
        let responses = &operation["responses"];
        let response =
            responses.get(reply.status.to_string()).or(responses.get(format!("{}XX", reply.status / 100)));
        let kind = reply.headers["content-type"][0].as_str().unwrap().split(';').next().unwrap();
        let schema = &resolve(response.unwrap_or_else(|| panic!("not described: {reply:?}")))["content"]
            [kind]["schema"];
        check(schema, &if kind == "application/json" { reply.json() } else { reply.text.clone().into() });
        if reply.status < 300 {
            self.used.borrow_mut().insert(operation["operationId"].as_str().unwrap().to_owned());
            let parameters = || operation["parameters"].as_array().into_iter().flatten().map(resolve);
            for (name, _) in query.split('&').filter_map(|pair| pair.split_once('=')) {
                assert!(parameters().any(|parameter| parameter["name"] == name), "{name} is not described");
            }
            if let Some(sent) = body.and_then(|body| serde_json::from_slice(body).ok()) {
                check(&operation["requestBody"]["content"]["application/json"]["schema"], &sent);
            }
        }
    }
}

impl Reply {
    #[track_caller]
    fn json(&self) -> Value {
        serde_json::from_str(&self.text).unwrap_or_else(|_| panic!("{self:?}"))
    }

    #[track_caller]
    pub fn ok(self) -> Value {
        assert_eq!(self.status / 100, 2, "{self:?}");
        self.json()
    }

    #[track_caller]
    pub fn refused(self, status: u16, needles: &[&str]) -> Value {
        assert!(self.status == status && needles.iter().all(|needle| self.text.contains(needle)), "{self:?}");
        self.json()
    }
}

fn resolve(part: &Value) -> &Value {
    part["$ref"].as_str().map_or(part, |target| DESCRIPTION.pointer(&target[1..]).unwrap())
}

#[track_caller]
pub fn check(schema: &Value, value: &Value) {
    assert_eq!(mismatch(schema, value), None, "in {value}");
}

/// Stricter than JSON Schema, in that a field which is not described is a mismatch.
fn mismatch(schema: &Value, value: &Value) -> Option<String> {
    let schema = resolve(schema);
    let list = |name: &str| schema[name].as_array().map_or(&[][..], Vec::as_slice);
    if !list("oneOf").is_empty() {
        let fitting = list("oneOf").iter().filter(|option| mismatch(option, value).is_none()).count();
        return (fitting != 1).then(|| format!("{value} fits {fitting} of the options"));
    }
    let kinds: &[&str] = match value {
        Value::Null => &["null"],
        Value::Bool(_) => &["boolean"],
        Value::Number(number) if number.is_u64() => &["integer", "number"],
        Value::Number(_) => &["number"],
        Value::String(_) => &["string"],
        Value::Array(_) => &["array"],
        Value::Object(_) => &["object"],
    };
    let is_of_its_type =
        list("type").iter().chain([&schema["type"]]).any(|kind| kinds.iter().any(|own| kind == own));
    if !is_of_its_type || !list("enum").is_empty() && !list("enum").contains(value) {
        return Some(format!("{value} is not {schema}"));
    }
    if let Some(missing) = list("required").iter().find(|name| value.get(name.as_str().unwrap()).is_none()) {
        return Some(format!("{missing} is missing"));
    }
    let of_field = |(name, field): (&String, &Value)| {
        let described = schema["properties"].get(name).unwrap_or(&schema["additionalProperties"]);
        mismatch(described, field).map(|reason| format!("{name}: {reason}"))
    };
    let mut items = value.as_array().into_iter().flatten();
    value
        .as_object()
        .into_iter()
        .flatten()
        .find_map(of_field)
        .or_else(|| items.find_map(|item| mismatch(&schema["items"], item)))
}

/// Answers each request with what `answer` gives for it, until it is dropped. A request is its head, with plain
/// line ends, and then any body.
pub struct WebServer {
    pub address: SocketAddr,
    pub requests: mpsc::Receiver<String>,
}

impl WebServer {
    pub fn start(answer: impl Fn(&str) -> String + Send + Clone + 'static) -> Self {
        let (listener, (seen, requests)) =
            (TcpListener::bind((phone_ip(false), 0)).unwrap(), mpsc::channel());
        let address = listener.local_addr().unwrap();
        std::thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                let mut reader = BufReader::new(&stream);
                let head = (&mut reader).lines().map_while(Result::ok).take_while(|line| !line.is_empty());
                let mut request: String = head.map(|line| line + "\n").collect();
                let length =
                    request.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
                let _ = reader.take(length.unwrap_or(0)).read_to_string(&mut request);
                let answer = answer.clone();
                if seen.send(request.clone()).is_err() {
                    return;
                }
                std::thread::spawn(move || stream.write_all(answer(&request).as_bytes()));
            }
        });
        Self { address, requests }
    }
}

pub fn http(status: &str, body: &str) -> String {
    format!("HTTP/1.1 {status}\r\nConnection: close\r\nContent-Length: {}\r\n\r\n{body}", body.len())
}
