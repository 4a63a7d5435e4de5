//! A dip allocates nothing, from the socket to the socket. This is a binary of its own,
//! because it replaces the allocator.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::net::UdpSocket;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use portway::config::Config;
use portway::engine::{Addresses, Endpoint, Engine, Now, Outbox, Packet, Secret, Shard};
use portway::import::{Faults, Format, Import, Input};
use portway::io::{Backend, Features, IoSettings, Listener, Mail, Service, StreamThreads, Workers};
use portway::live::{LiveRouting, numbering};
use portway::route::Routing;
use portway::route::Transport;
use portway::router::WorkerService;
use portway::store::{Options, Store, Verification};

thread_local!(static ALLOCATIONS: Cell<u64> = const { Cell::new(0) });

struct Counting;

// SAFETY: it passes every call on to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's promises are the ones that `System` needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// The router's own service, which also publishes its thread's count after each batch.
struct Watched(WorkerService, Arc<AtomicU64>);

impl Service for Watched {
    fn serve<'a>(
        &mut self,
        packets: impl Iterator<Item = Packet<'a>> + Clone,
        now: Now,
        outbox: &mut Outbox,
    ) {
        self.0.serve(packets, now, outbox);
        self.1.store(ALLOCATIONS.get(), Ordering::SeqCst);
    }
}

const CONFIG: &str = "call_records = 'unused'\n[network]\ncountry = 'GB'\noverride = 'l'\n[dialect.d]\nported = '{number};npdi;rn={rn};ocn={carrier};spid={x_spid}'\nnumber_form = 'national'\n\
    [[peer]]\nname = 'a'\nfrom = ['127.0.0.1']\nto = ['udp:a', 'udp:b']\ntrusted = true\ndialect = 'd'\n[[route]]\ndefault = true\nvia = ['a']\n\
    [[route]]\nlist = 'l'\n[[rule]]\nname = 'r'\ncaller_is = 'invalid'\nnumber_in = 'l'\naction = 'withhold'";

#[test]
fn a_worker_allocates_nothing_for_any_kind_of_call() {
    let directory = tempfile::tempdir().unwrap();
    let store = Store::new(directory.path());
    for (list, rows) in [
        (None, include_str!("fixtures/every-column.csv")),
        (None, "number,rn\n+447700900125,1\n"),
        (Some("l".parse().unwrap()), "number,rn,via,x_spid\n+447700900124,,nobody a,1\n+447818012345,2,,3\n"),
    ] {
        let mut changes = store.changes(0).unwrap().for_list(list.as_ref());
        let mut import = Import {
            format: &Format::default(),
            changes: &mut changes,
            faults: &mut Faults::default(),
            progress: &|_| {},
        };
        import.read(Input { name: String::new(), bytes: &mut rows.as_bytes(), arrival: None }).unwrap();
        store.apply(changes, Options::default()).unwrap();
    }
    let policy = Config::parse(CONFIG, "test".as_ref()).unwrap().policy;
    let live =
        LiveRouting::new(Routing::new(policy, numbering(&store.current(Verification::Checksums).unwrap())));

    for io in [Backend::Uring, Backend::Socket] {
        let listeners = [Listener::bind(
            Endpoint::sip((Transport::Udp, "0.0.0.0:0".parse().unwrap())),
            1,
            Features { floating: false, timestamps: true, shared_sends: true, drops_acks: true },
        )
        .unwrap()];
        let (count, settings) =
            (Arc::new(AtomicU64::new(0)), IoSettings { backend: Some(io), ..IoSettings::default() });
        let service = |_, counters| {
            Watched(
                WorkerService::new(
                    live.clone(),
                    Engine::new(Secret([1; 16]), Addresses::default(), Shard::ONLY, counters, Arc::default()),
                    None,
                ),
                Arc::clone(&count),
            )
        };
        let _workers = Workers::start(
            &listeners,
            &StreamThreads::new(1, Mail::new(1).unwrap()).links,
            settings,
            service,
        )
        .unwrap();
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        let dip = |user: &str| {
            let invite = format!(
                "INVITE sip:{user}@h SIP/2.0\r\nv: SIP/2.0/UDP h\r\n ;rport\r\nv: SIP/2.0/UDP i\r\nf: <tel:+4416>\r\nt: <tel:1>\r\ni: 1\r\nCSeq: 1 INVITE\r\n\r\n"
            );
            socket.send_to(invite.as_bytes(), ("127.0.0.1", listeners[0].endpoint.address.port())).unwrap();
            socket.recv(&mut [0; 2048]).unwrap();
            count.load(Ordering::SeqCst)
        };

        let at_start = dip("+447700900123");
        assert!(at_start > 0, "setting a worker up allocates, so the count must not be 0");
        let users = [
            "+447700900125",
            "07700-900124;tgrp=a",
            "+447818012345",
            "+441632960255",
            "+448081570000",
            "+449098790123",
            "+4411;npdi;rn=1",
            "999",
            "bob",
            ">",
        ];
        for user in users.iter().cycle().take(2000) {
            assert_eq!(dip(user), at_start, "{user} on {io:?}");
        }
    }
}
