//! HTTP/1.1 connections. The engine opens one before it takes a permit, so that a slow handshake never
//! bunches requests up at the target, and a failure to connect is never mistaken for a request that may have arrived.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::OnceLock;
use std::task::{Context, Poll, Waker};

use async_trait::async_trait;
use bytes::Bytes;
use cuttle_shared::causes;
use http::Uri;
use http::header::PROXY_AUTHORIZATION;
use http_body_util::{BodyExt, Full};
use hyper::body::{Body, Incoming};
use hyper::client::conn::http1;
use hyper_rustls::{ConfigBuilderExt, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::connect::proxy::Tunnel;
use hyper_util::client::proxy::matcher::Matcher;
use tower_service::Service;

use crate::budget::{LARGEST_REPLY, ReplyRoom, Room};
use crate::gzip;

/// How the api-requester reaches HTTP targets. The simulation puts its own in place of the network.
#[async_trait]
pub trait Transport: Send + Sync {
    async fn connect(&self, origin: &Uri) -> Result<Box<dyn Connection>, String>;
}

#[async_trait]
pub trait Connection: Send {
    /// Whether the other side has kept it open.
    fn is_open(&mut self) -> bool;

    async fn send(&mut self, request: http::Request<Bytes>) -> Result<http::Response<Bytes>, SendError>;
}

#[derive(Debug)]
pub struct SendError {
    /// Whether any of the request may have left.
    pub written: bool,
    pub reason: String,
}

/// Of a connection. It also limits the head of a reply.
const LARGEST_BUFFER: usize = 64 * 1024;

/// The real network, with the system's certificates and the usual proxy variables.
#[derive(Default)]
pub(crate) struct Network {
    tls: OnceLock<Result<rustls::ClientConfig, String>>,
}

#[async_trait]
impl Transport for Network {
    async fn connect(&self, origin: &Uri) -> Result<Box<dyn Connection>, String> {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        let proxy = Matcher::from_env().intercept(origin).filter(|_| !is_loopback(origin.host().unwrap_or_default()));
        if origin.scheme_str() != Some("https") {
            let Some(proxy) = proxy else { return handshake(tcp, origin, None).await };
            return handshake(tcp, proxy.uri(), Some((origin.clone(), proxy.basic_auth().cloned()))).await;
        }
        let tls = HttpsConnectorBuilder::new()
            .with_tls_config(self.tls.get_or_init(tls_config).clone()?)
            .https_only()
            .enable_http1();
        let Some(proxy) = proxy else { return handshake(tls.wrap_connector(tcp), origin, None).await };
        let mut tunnel = Tunnel::new(proxy.uri().clone(), tcp);
        if let Some(auth) = proxy.basic_auth() {
            tunnel = tunnel.with_auth(auth.clone());
        }
        handshake(tls.wrap_connector(tunnel), origin, None).await
    }
}

fn tls_config() -> Result<rustls::ClientConfig, String> {
    let builder = rustls::ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
    let builder = builder.with_safe_default_protocol_versions().map_err(|error| causes(&error))?;
    Ok(builder
        .with_native_roots()
        .map_err(|error| format!("no certificates: {}", causes(&error)))?
        .with_no_client_auth())
}

fn is_loopback(host: &str) -> bool {
    host == "localhost" || host.trim_matches(['[', ']']).parse::<std::net::IpAddr>().is_ok_and(|ip| ip.is_loopback())
}

/// For a plain-HTTP proxy: the origin that requests must name, and the proxy's credentials.
type Forward = Option<(Uri, Option<http::HeaderValue>)>;

async fn handshake<C>(mut connector: C, address: &Uri, forward: Forward) -> Result<Box<dyn Connection>, String>
where
    C: Service<Uri>,
    C::Response: hyper::rt::Read + hyper::rt::Write + Unpin + Send + 'static,
    C::Error: Into<Box<dyn std::error::Error + Send + Sync>>,
{
    let io = connector.call(address.clone()).await.map_err(|error| causes(&*error.into()))?;
    let (sender, driver) =
        http1::Builder::new().max_buf_size(LARGEST_BUFFER).handshake(io).await.map_err(|error| causes(&error))?;
    Ok(Box::new(Http1 { sender, driver: Some(Box::pin(driver)), forward }))
}

/// The connection is driven by whoever sends on it, not by a task of its own, which saves two wake-ups a request.
struct Http1 {
    sender: http1::SendRequest<Full<Bytes>>,
    driver: Option<Pin<Box<dyn Future<Output = hyper::Result<()>> + Send>>>,
    forward: Forward,
}

fn drive(driver: &mut Option<Pin<Box<dyn Future<Output = hyper::Result<()>> + Send>>>, context: &mut Context<'_>) {
    if driver.as_mut().is_some_and(|driver| driver.as_mut().poll(context).is_ready()) {
        *driver = None;
    }
}

#[async_trait]
impl Connection for Http1 {
    fn is_open(&mut self) -> bool {
        drive(&mut self.driver, &mut Context::from_waker(Waker::noop()));
        self.driver.is_some() && !self.sender.is_closed()
    }

    async fn send(&mut self, mut request: http::Request<Bytes>) -> Result<http::Response<Bytes>, SendError> {
        if let Some((origin, auth)) = &self.forward {
            let mut absolute = origin.clone().into_parts();
            absolute.path_and_query = request.uri().path_and_query().cloned();
            *request.uri_mut() = Uri::from_parts(absolute).unwrap_or_default();
            request.headers_mut().extend(auth.clone().map(|auth| (PROXY_AUTHORIZATION, auth)));
        }
        let reply_room = request.extensions_mut().remove::<ReplyRoom>();
        let sent = self.sender.try_send_request(request.map(Full::new));
        let mut exchange = pin!(async {
            let (head, body) = sent
                .await
                .map_err(|mut error| SendError {
                    written: error.take_message().is_none(),
                    reason: causes(&error.into_error()),
                })?
                .into_parts();
            let broken = |reason| SendError { written: true, reason };
            let mut room = Room::default();
            let mut body = read_body(body, reply_room.as_ref(), &mut room).await.map_err(broken)?;
            if !body.is_empty() && gzip::is_packed(&head.headers) {
                body = gzip::unpack(body, reply_room.as_ref(), &mut room).await.ok_or_else(|| broken(too_long()))?;
            }
            Ok(http::Response::from_parts(head, body))
        });
        poll_fn(|context| -> Poll<_> {
            drive(&mut self.driver, context);
            exchange.as_mut().poll(context)
        })
        .await
    }
}

fn too_long() -> String {
    format!("the reply is longer than {} MB", LARGEST_REPLY >> 20)
}

/// Reads no further than there is room for. The target then waits, as TCP has it.
async fn read_body(mut body: Incoming, reply_room: Option<&ReplyRoom>, room: &mut Room) -> Result<Bytes, String> {
    let mut content = Vec::new();
    while let Some(frame) = body.frame().await {
        let Ok(piece) = frame.map_err(|error| causes(&error))?.into_data() else { continue };
        let expected = (content.len() + piece.len()) as u64 + body.size_hint().lower();
        if expected > LARGEST_REPLY {
            return Err(too_long());
        }
        if content.is_empty() && body.is_end_stream() {
            return Ok(piece);
        }
        if let Some(reply_room) = reply_room {
            reply_room.grow(room, expected).await;
        }
        content.reserve(expected as usize - content.len());
        content.extend_from_slice(&piece);
    }
    Ok(content.into())
}
