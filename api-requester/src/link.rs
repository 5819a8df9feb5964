//! A connection within the process's budget, and one exchange on it.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use cuttle_shared::Chain;
use http::Uri;
use tokio::time::{Instant, timeout, timeout_at};

use crate::budget::{Budget, ReplyRoom, Share};
use crate::http::{Reply, Request};
use crate::meter::Meter;
use crate::target::Trouble;
use crate::transport::{Connection, SendError, Transport};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);

pub(crate) struct Link {
    connection: Box<dyn Connection>,
    reply_room: ReplyRoom,
    _share: Share,
}

impl Link {
    /// Waits first until the process has a connection to spare.
    pub(crate) async fn open(transport: &dyn Transport, budget: &Arc<Budget>, origin: &Uri) -> Result<Self, Trouble> {
        let share = budget.connection().await;
        let why = match timeout(CONNECT_TIMEOUT, transport.connect(origin)).await {
            Ok(Ok(connection)) => {
                return Ok(Self { connection, reply_room: ReplyRoom::new(budget.clone()), _share: share });
            }
            Ok(Err(why)) => why,
            Err(_) => "it does not answer".into(),
        };
        let host = origin.authority().map_or("the target", |authority| authority.as_str());
        let reason = format!("cannot connect to {host}: {why}. If it is not down, check `endpoint` or `url`");
        Err(if why.contains("certificate") { Trouble::Setup(reason) } else { Trouble::Down(reason) })
    }

    pub(crate) fn is_open(&mut self) -> bool {
        self.connection.is_open()
    }

    /// Sends a request, and gives the target `limit` to answer it.
    pub(crate) async fn exchange(
        &mut self,
        chain: &Chain,
        meter: &Meter,
        mut request: Request,
        limit: Duration,
    ) -> Result<Reply, Trouble> {
        let started = Instant::now();
        let (waited_before, _) = self.reply_room.waited();
        request.inner.extensions_mut().insert(self.reply_room.clone());
        meter.start();
        let mut sending = pin!(self.connection.send(request.inner));
        let mut deadline = started + limit;
        let sent = loop {
            if let Ok(sent) = timeout_at(deadline, &mut sending).await {
                break Some(sent);
            }
            let (waited, is_waiting) = self.reply_room.waited();
            deadline = started + limit + (waited - waited_before);
            if is_waiting {
                deadline = deadline.max(Instant::now() + limit / 10);
            } else if deadline <= Instant::now() {
                break None;
            }
        };
        let status = sent.as_ref().and_then(|sent| sent.as_ref().ok()).map(|response| response.status().as_u16());
        meter.end(status, started.elapsed());
        match sent {
            Some(Ok(response)) => {
                let (head, body) = response.into_parts();
                meter.note_sender(&head.headers);
                Ok(Reply { status: head.status.as_u16(), headers: head.headers, body, at: chain.now() })
            }
            Some(Err(SendError { written: false, reason })) => {
                Err(Trouble::Down(format!("the target closed the connection: {reason}")))
            }
            Some(Err(SendError { reason, .. })) => {
                Err(Trouble::Unknown(format!("the connection broke before an answer: {reason}")))
            }
            None => Err(Trouble::Unknown(format!("the target did not answer within {limit:?} (`timeoutSeconds`)"))),
        }
    }
}
