//! Whether a WebSocket opens, and carries messages both ways.

use futures_util::{SinkExt, StreamExt};
use http::{HeaderValue, Method, StatusCode, header};
use hyper_util::rt::TokioIo;
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{Message, handshake::client::generate_key, protocol::Role},
};

use super::routes::Endpoint;
use crate::cli::remote::{NAME_FLAG, TIMEOUT, unreachable};

pub async fn check(public: &Endpoint<'_>, key: HeaderValue) -> Result<&'static str, String> {
    let mut request = public.route("/stream/flags").request(Method::GET, "");
    let headers = request.headers_mut();
    headers.insert("x-api-key", key);
    headers.extend(generate_key().try_into().ok().map(|it| (header::SEC_WEBSOCKET_KEY, it)));
    for (name, value) in [
        (header::CONNECTION, "Upgrade"),
        (header::UPGRADE, "websocket"),
        (header::SEC_WEBSOCKET_VERSION, "13"),
    ] {
        headers.insert(name, HeaderValue::from_static(value));
    }
    let answer = public.client.open_as_is(request, TIMEOUT).await;
    let answer = answer.map_err(|cause| unreachable(public.url, &cause, NAME_FLAG))?;
    match answer.status() {
        StatusCode::SWITCHING_PROTOCOLS => {}
        StatusCode::UNAUTHORIZED => {
            return Err(
                "the node does not know --key. Give a client key of the config file, or a \
                        mirrored environment's client-side key"
                    .into(),
            );
        }
        StatusCode::UPGRADE_REQUIRED => {
            return Err(
                "a proxy drops the upgrade. Let it pass the Upgrade and Connection headers \
                        on, over HTTP/1.1"
                    .into(),
            );
        }
        status => return Err(format!("the answer was {status}. Route /stream/flags to flagcast")),
    }
    let ping = async {
        let io = TokioIo::new(hyper::upgrade::on(answer).await.ok()?);
        let mut socket = WebSocketStream::from_raw_socket(io, Role::Client, None).await;
        socket.send(Message::text(r#"{"type":"ping"}"#)).await.ok()?;
        while !socket.next().await?.ok()?.to_text().ok()?.contains("pong") {}
        socket.close(None).await.ok()
    };
    match tokio::time::timeout(TIMEOUT, ping).await {
        Ok(Some(())) => Ok("it opens, and answers a ping"),
        _ => Err("it opens, but a ping gets no answer. Look at the proxy's log".into()),
    }
}
