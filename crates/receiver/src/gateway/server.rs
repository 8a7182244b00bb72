//! Connections, and their limits.

use super::{Shared, answers};
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use std::{
    convert::Infallible,
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread::{self, JoinHandle},
    time::Duration,
};
use tokio::{net::TcpListener, sync::oneshot, task::AbortHandle};

/// Below the usual limit of 1024 open files. One more closes the oldest that has asked for nothing, or else the oldest.
const MAX_CONNECTIONS: usize = 512;
/// How long a connection may take over a request's head, or stay idle.
const IDLE: Duration = Duration::from_secs(20);
const MAX_HEAD: usize = 32 << 10;

/// Serves until the sender is dropped.
pub(super) fn start(
    listener: std::net::TcpListener,
    shared: Arc<Shared>,
) -> io::Result<(oneshot::Sender<()>, JoinHandle<()>)> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    listener.set_nonblocking(true)?;
    let listener = {
        let _inside = runtime.enter();
        TcpListener::from_std(listener)?
    };
    let (stop, stopped) = oneshot::channel();
    let thread = thread::Builder::new().name("gateway".into()).spawn(move || {
        runtime.spawn(accept(listener, shared));
        let _ = runtime.block_on(stopped);
    })?;
    Ok((stop, thread))
}

async fn accept(listener: TcpListener, shared: Arc<Shared>) {
    let mut connections: Vec<(AbortHandle, Arc<AtomicBool>)> = Vec::new();
    loop {
        let accepted = listener.accept().await;
        connections.retain(|(task, _)| !task.is_finished());
        // Failing to accept is nearly always running out of file descriptors.
        if connections.len() >= MAX_CONNECTIONS || (accepted.is_err() && !connections.is_empty()) {
            let silent = connections.iter().position(|(_, has_asked)| !has_asked.load(Ordering::Relaxed));
            connections.remove(silent.unwrap_or(0)).0.abort();
            tokio::task::yield_now().await;
        }
        let Ok((stream, local)) = accepted.and_then(|(stream, _)| stream.local_addr().map(|local| (stream, local)))
        else {
            tokio::time::sleep(Duration::from_millis(5)).await;
            continue;
        };
        let _ = stream.set_nodelay(true);
        let has_asked = Arc::new(AtomicBool::new(false));
        let (shared, asked) = (shared.clone(), has_asked.clone());
        let service = service_fn(move |request: hyper::Request<_>| {
            asked.store(true, Ordering::Relaxed);
            let (shared, head) = (shared.clone(), request.into_parts().0);
            async move { Ok::<_, Infallible>(answers::answer(&shared, &head, local.ip()).await) }
        });
        let mut builder = http1::Builder::new();
        builder.timer(TokioTimer::new()).header_read_timeout(IDLE).max_buf_size(MAX_HEAD).half_close(true);
        let task = tokio::spawn(builder.serve_connection(TokioIo::new(stream), service));
        connections.push((task.abort_handle(), has_asked));
    }
}
