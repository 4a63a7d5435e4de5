//! Requests to send, and a plain reading of the answers.

use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

pub fn request(method: &str, uri: &str, via: &str) -> String {
    format!(
        "{method} {uri} SIP/2.0\r\nVia: SIP/2.0/UDP {via}\r\nMax-Forwards: 70\r\nFrom: <sip:+441632960001@caller.invalid>;tag=1\r\n\
         To: <{uri}>\r\nCall-ID: call-1\r\nCSeq: 1 {method}\r\nContent-Length: 0\r\n\r\n"
    )
}

#[derive(Clone, Debug, PartialEq)]
pub struct Answer(pub String);

impl Answer {
    pub fn code(&self) -> u16 {
        self.0[8..11].parse().unwrap()
    }

    pub fn headers(&self, name: &str) -> Vec<&str> {
        self.0.split("\r\n").filter_map(|line| line.strip_prefix(name)?.strip_prefix(": ")).collect()
    }

    #[track_caller]
    pub fn header(&self, name: &str) -> &str {
        match self.headers(name)[..] {
            [only] => only,
            _ => panic!("not one {name} in:\n{}", self.0),
        }
    }

    /// A request's method, or a response's code.
    pub fn kind(&self) -> &str {
        self.0.trim_start_matches("SIP/2.0 ").split(' ').next().unwrap()
    }

    pub fn first_line(&self) -> &str {
        self.0.lines().next().unwrap()
    }

    /// The response that a plain phone gives this request, with `extra` rows.
    pub fn respond(&self, code: u16, extra: &str) -> String {
        let copied = ["Via", "Record-Route", "From", "Call-ID", "CSeq"].map(|name| {
            self.headers(name).iter().map(|value| format!("{name}: {value}\r\n")).collect::<String>()
        });
        let tag = if self.header("To").contains("tag=") { "" } else { ";tag=callee" };
        format!(
            "SIP/2.0 {code} Reason\r\n{}To: {}{tag}\r\n{extra}Content-Length: 0\r\n\r\n",
            copied.concat(),
            self.header("To")
        )
    }

    /// The Contact of a redirect, or else the status code.
    pub fn gist(&self) -> String {
        if (300..=302).contains(&self.code()) {
            self.header("Contact").to_owned()
        } else {
            self.code().to_string()
        }
    }

    pub fn rn(&self) -> Option<&str> {
        self.header("Contact").split_once(";rn=")?.1.split(['@', ';']).next()
    }
}

pub struct Phone {
    pub socket: UdpSocket,
    pub router: SocketAddr,
}

impl Phone {
    pub fn new(router: SocketAddr) -> Self {
        Self::at(&SocketAddr::new(super::link::phone_ip(router.is_ipv6()), 0).to_string(), router)
    }

    pub fn at(address: &str, router: SocketAddr) -> Self {
        let socket = UdpSocket::bind(address).unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        Self { socket, router }
    }

    pub fn address(&self) -> SocketAddr {
        self.socket.local_addr().unwrap()
    }

    pub fn request(&self, method: &str, user: &str) -> String {
        request(
            method,
            &format!("sip:{user}@{};user=phone", self.router),
            &format!("{};branch=z9hG4bK1", self.address()),
        )
    }

    pub fn send(&self, message: impl AsRef<[u8]>) {
        self.socket.send_to(message.as_ref(), self.router).unwrap();
    }

    /// With the address that it came from.
    #[track_caller]
    pub fn receive(&self) -> (Answer, SocketAddr) {
        let mut buffer = vec![0; 65_536];
        let (length, from) = self.socket.recv_from(&mut buffer).expect("no answer came");
        (Answer(String::from_utf8_lossy(&buffer[..length]).into_owned()), from)
    }

    #[track_caller]
    pub fn ask(&self, message: impl AsRef<[u8]>) -> Answer {
        self.send(message);
        self.receive().0
    }

    #[track_caller]
    pub fn dip(&self, user: &str) -> Answer {
        self.ask(self.request("INVITE", user))
    }
}
