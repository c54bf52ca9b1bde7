use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{
    ClientConfig, ClientConnection, RootCertStore, StreamOwned, SupportedProtocolVersion, version,
};
use tempfile::TempDir;

use crate::support::client::Http;
use crate::support::credentials::certificate;
use crate::support::http::{Response, event, get, publish, read_chunk};
use crate::support::process::{Parkd, eventually};

type Secure = StreamOwned<ClientConnection, TcpStream>;

fn start(more: &str) -> (Parkd, SocketAddr, TempDir, String) {
    let folder = tempfile::tempdir().unwrap();
    let (chain, key) = certificate(folder.path());
    let config =
        format!("{more}\n[tls]\nlisten = '127.0.0.1:0'\ncertificate = {chain:?}\nkey = {key:?}");
    let mut parkd = Parkd::start(4, &config);
    let address = parkd.next_address();
    (parkd, address, folder, config)
}

fn secure(socket: TcpStream, folder: &Path, version: &'static SupportedProtocolVersion) -> Secure {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(folder.join("cert.pem")).unwrap()).unwrap();
    let builder = ClientConfig::builder_with_provider(Arc::new(
        rustls::crypto::aws_lc_rs::default_provider(),
    ));
    let config = builder
        .with_protocol_versions(&[version])
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    StreamOwned::new(
        ClientConnection::new(Arc::new(config), "127.0.0.1".try_into().unwrap()).unwrap(),
        socket,
    )
}

fn dial(address: SocketAddr) -> TcpStream {
    Http::connect(address).0.into_inner()
}

fn call(stream: &mut BufReader<Secure>, request: &str) -> Response {
    stream.get_mut().write_all(request.as_bytes()).unwrap();
    Response::read(stream)
}

#[test]
fn a_stalled_stream_gets_everything_and_then_holds_no_buffer() {
    let (parkd, address, folder, _) = start("limits.backlog = '64MiB'");
    for version in [&version::TLS12, &version::TLS13] {
        let [mut stream, mut publisher] =
            [(); 2].map(|()| BufReader::new(secure(dial(address), folder.path(), version)));
        assert_eq!(call(&mut stream, &get("/app/app-key/stream?channel=a")).status, 200);
        read_chunk(&mut stream);
        let payload = |n| format!("<{n}>{}", "x".repeat(60_000));
        (0..150).for_each(|n| _ = call(&mut publisher, &publish(&event("a", payload(n)))).ok());
        assert!(parkd.metric("parkd_buffered_bytes") > 0.0);
        (0..150).for_each(|n| assert!(read_chunk(&mut stream).unwrap().contains(&payload(n))));
        eventually(|| parkd.metric("parkd_buffered_bytes") == 0.0);

        // Without a close_notify, rustls would report an error here.
        call(&mut publisher, "GET /health HTTP/1.0\r\n\r\n").ok();
        assert_eq!(publisher.read(&mut [0]).unwrap(), 0);
    }
}

#[test]
fn a_new_certificate_is_taken_without_dropping_anyone() {
    let (parkd, address, folder, config) = start("");
    let connect = || secure(dial(address), folder.path(), &version::TLS13);
    let mut socket =
        tungstenite::client("ws://test/app/app-key/ws?channel=a", connect()).unwrap().0;
    socket.read().unwrap();
    certificate(folder.path());
    assert!(connect().write_all(b"x").is_err());
    parkd.reload(&config);
    eventually(|| connect().write_all(b"x").is_ok());
    parkd.publish("a", "still here");
    assert!(socket.read().unwrap().to_text().unwrap().contains("still here"));
}

#[test]
fn plain_http_and_noise_get_an_answer_and_a_close() {
    let (parkd, address, ..) = start("");
    Http::connect(address).call(get("/health")).assert_error(400, "use https://");
    for bytes in [&b"\x16\x03\x01\0\x04\x01\0\0\0"[..], b"\x16\0\0\0\x01\0"] {
        let mut noise = Http::connect(address);
        noise.send(bytes);
        assert_eq!(noise.0.fill_buf().unwrap()[0], 0x15, "an alert");
        noise.rest();
    }
    parkd.get("/health").ok();
}

#[test]
fn a_proxy_header_may_precede_the_handshake() {
    let (_parkd, address, folder, _) =
        start("proxy = { trusted = ['127.0.0.0/8'], protocol = true }");
    let mut socket = dial(address);
    socket.write_all(b"PROXY TCP4 192.0.2.1 127.0.0.1 1 2\r\n").unwrap();
    call(&mut BufReader::new(secure(socket, folder.path(), &version::TLS13)), &get("/health")).ok();
}

/// Kubernetes and certbot renew a certificate by pointing a link elsewhere.
#[test]
fn a_certificate_that_is_swapped_through_a_link_needs_no_signal() {
    let [links, old, new] = [(); 3].map(|()| tempfile::tempdir().unwrap());
    let (chain, key) = certificate(old.path());
    certificate(new.path());
    let current = links.path().join("current");
    let point_to = |folder: &Path| {
        std::os::unix::fs::symlink(folder, links.path().join("next")).unwrap();
        std::fs::rename(links.path().join("next"), &current).unwrap();
    };
    point_to(old.path());
    let [chain, key] = [chain, key].map(|path| current.join(path.file_name().unwrap()));
    let config = format!("[tls]\nlisten = '127.0.0.1:0'\ncertificate = {chain:?}\nkey = {key:?}");
    let (mut parkd, mut log) = Parkd::start_logged(&config, |_| {});
    let address = parkd.next_address();
    let trusting =
        |folder: &TempDir| BufReader::new(secure(dial(address), folder.path(), &version::TLS13));
    point_to(links.path());
    log.find("the certificate was not reloaded");
    call(&mut trusting(&old), &get("/health")).ok();
    point_to(new.path());
    log.find("reloaded the certificate");
    call(&mut trusting(&new), &get("/health")).ok();
}
