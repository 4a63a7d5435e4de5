//! A TCP relay that can be cut, to part one node from its servers.

use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

pub struct Relay {
    pub address: SocketAddr,
    /// `None` while it is cut.
    open: Arc<Mutex<Option<Vec<TcpStream>>>>,
}

impl Relay {
    pub fn to(server: SocketAddr) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let relay =
            Self { address: listener.local_addr().unwrap(), open: Arc::new(Mutex::new(Some(Vec::new()))) };
        let open = Arc::downgrade(&relay.open);
        std::thread::spawn(move || {
            for near in listener.incoming().map_while(Result::ok) {
                let Some(open) = open.upgrade() else { return };
                let (Some(open), Ok(far)) = (&mut *open.lock().unwrap(), TcpStream::connect(server)) else {
                    continue;
                };
                for ends in [[&near, &far], [&far, &near]] {
                    let [mut from, mut to] = ends.map(|end| end.try_clone().unwrap());
                    to.set_nodelay(true).unwrap();
                    std::thread::spawn(move || {
                        (std::io::copy(&mut from, &mut to), to.shutdown(Shutdown::Both))
                    });
                }
                open.retain(|stream| stream.peer_addr().is_ok());
                open.push(near);
            }
        });
        relay
    }

    pub fn is_cut(&self) -> bool {
        self.open.lock().unwrap().is_none()
    }

    pub fn set_cut(&self, is_cut: bool) {
        let before = std::mem::replace(&mut *self.open.lock().unwrap(), (!is_cut).then(Vec::new));
        before.into_iter().flatten().for_each(|stream| drop(stream.shutdown(Shutdown::Both)));
    }
}
