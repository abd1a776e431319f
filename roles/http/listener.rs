//! Takes HTTP connections, on a thread of its own so that a busy node still answers.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use parking_lot::Mutex;
use rustls::ServerConfig;
use shoal::Result;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

const MOST_CONNECTIONS: usize = 256;
/// For a handshake, and for the head of each request.
const PATIENCE: Duration = Duration::from_secs(10);
const LARGEST_HEAD: usize = 64 << 10;

pub fn spawn(socket: std::net::TcpListener, tls: Option<Arc<ServerConfig>>, routes: Arc<Mutex<Router>>) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    socket.set_nonblocking(true)?;
    let socket = {
        let _inside = runtime.enter();
        TcpListener::from_std(socket)?
    };
    let serve = move || runtime.block_on(accept(socket, tls.map(TlsAcceptor::from), routes));
    std::thread::Builder::new().name("http".into()).spawn(serve)?;
    Ok(())
}

async fn accept(listener: TcpListener, tls: Option<TlsAcceptor>, routes: Arc<Mutex<Router>>) {
    let room = Arc::new(Semaphore::new(MOST_CONNECTIONS));
    while let Ok(permit) = room.clone().acquire_owned().await {
        let Ok((socket, _)) = listener.accept().await else {
            // Out of file descriptors, most likely.
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        let (tls, routes) = (tls.clone(), routes.clone());
        tokio::spawn(async move {
            _ = socket.set_nodelay(true);
            match tls {
                None => converse(socket, routes).await,
                Some(tls) => {
                    if let Ok(Ok(socket)) = timeout(PATIENCE, tls.accept(socket)).await {
                        converse(socket, routes).await;
                    }
                }
            }
            drop(permit);
        });
    }
}

async fn converse(socket: impl AsyncRead + AsyncWrite + Unpin, routes: Arc<Mutex<Router>>) {
    let answer = service_fn(move |request| TowerToHyperService::new(routes.lock().clone()).call(request));
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(PATIENCE).max_buf_size(LARGEST_HEAD);
    _ = http.serve_connection(TokioIo::new(socket), answer).await;
}
