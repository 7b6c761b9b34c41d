//! The read-only status page and the Prometheus metrics, over HTTP.

mod http;
mod metrics;
mod state;

use std::{net::SocketAddr, sync::Arc, thread, time::Duration};

use anyhow::{Context as _, Result};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::{Mutex, Semaphore, mpsc},
    time::{Instant, sleep, timeout},
};

use self::{http::Response, state::PageState};
use super::{
    context::Context,
    registry::RoleRegistry,
    role::{self, Answer, Handle, Reporter, Request},
};
use crate::{
    config::{Config, web::Web},
    status::{self, Counters, Status},
};

/// How many connections are served at once. Others are closed.
const CONNECTIONS: usize = 32;
const CONNECTION_TIME: Duration = Duration::from_secs(10);
/// The page's state is reused for at least this long, so more browsers cost the roles no more work.
const STATE_LIFETIME: Duration = Duration::from_millis(200);

pub(super) fn start(config: &Config, context: &mut Context) -> Result<Handle> {
    let settings = config.web.clone().unwrap_or_default();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let server = Server {
        listener: runtime.block_on(bind(settings.listen))?,
        pages: Pages::new(settings, context.registry.clone()),
        served: 0,
        refused: 0,
    };
    let (requests, inbox) = mpsc::channel(role::QUEUE);
    let thread = thread::Builder::new()
        .name("xtr-web".into())
        .spawn(move || runtime.block_on(server.run(inbox)))?;
    Ok(Handle { requests, thread })
}

async fn bind(address: SocketAddr) -> Result<TcpListener> {
    let listener = (TcpListener::bind(address).await)
        .with_context(|| format!("cannot listen on {address}; set another listen in [web]"))?;
    tracing::info!(url = url(&listener), "serving the status page");
    Ok(listener)
}

fn url(listener: &TcpListener) -> Option<String> {
    Some(format!("http://{}/", listener.local_addr().ok()?))
}

/// The role's thread: it accepts connections, and takes the supervisor's requests.
struct Server {
    listener: TcpListener,
    pages: Arc<Pages>,
    served: u64,
    refused: u64,
}

impl Server {
    async fn run(mut self, mut inbox: mpsc::Receiver<Request>) -> Result<()> {
        let slots = Arc::new(Semaphore::new(CONNECTIONS));
        loop {
            tokio::select! {
                request = inbox.recv() => match request {
                    Some(Request::Query(query)) => query(&mut self),
                    Some(Request::Reload(config, reply)) => {
                        let answer;
                        (self, answer) = self.reload(config.web.unwrap_or_default()).await?;
                        let _ = reply.send(answer);
                    }
                    Some(Request::Stop { .. }) | None => return Ok(()),
                },
                accepted = self.listener.accept() => match accepted {
                    Ok((stream, _)) => self.admit(stream, &slots),
                    // The likely cause is a lack of descriptors, so trying again at once would spin.
                    Err(_) => sleep(Duration::from_millis(100)).await,
                },
            }
        }
    }

    fn admit(&mut self, stream: TcpStream, slots: &Arc<Semaphore>) {
        let Ok(slot) = slots.clone().try_acquire_owned() else {
            self.refused += 1;
            return;
        };
        self.served += 1;
        let pages = self.pages.clone();
        tokio::spawn(async move {
            // A client that is slow or gone harms only itself.
            let _ = timeout(CONNECTION_TIME, pages.serve(stream)).await;
            drop(slot);
        });
    }

    async fn reload(mut self, settings: Web) -> Result<(Self, Answer)> {
        if settings.listen != self.pages.settings.listen {
            // The new address may overlap the old one, which must therefore be closed first.
            let old = self.listener.local_addr()?;
            drop(self.listener);
            match bind(settings.listen).await {
                Ok(listener) => self.listener = listener,
                Err(error) => {
                    self.listener = bind(old).await?;
                    return Ok((self, Err(format!("{error:#}"))));
                }
            }
        }
        self.pages = Pages::new(settings, self.pages.roles.clone());
        Ok((self, Ok(())))
    }
}

impl Reporter for Server {
    fn status(&mut self, status: &mut Status) {
        let url = url(&self.listener);
        status.web = Some(status::Web { url });
    }

    fn counters(&mut self, counters: &mut Counters) {
        counters.add("web", "accepted", self.served);
        counters.add("web", "too_many_connections", self.refused);
    }
}

/// The pages that are served, which all connections share.
struct Pages {
    settings: Web,
    roles: RoleRegistry,
    /// The last `/state.json`, and the time until which it may be served again.
    latest: Mutex<Option<(Instant, Arc<str>)>>,
}

impl Pages {
    fn new(settings: Web, roles: RoleRegistry) -> Arc<Self> {
        let latest = Mutex::default();
        Arc::new(Self {
            settings,
            roles,
            latest,
        })
    }

    async fn serve(&self, mut stream: TcpStream) -> std::io::Result<()> {
        let (response, with_body) = match http::read(&mut stream, &self.settings.hosts).await? {
            Ok(head) => (self.respond(&head.path).await, head.wants_body),
            Err(refusal) => (refusal, true),
        };
        http::write(&mut stream, response, with_body).await
    }

    async fn respond(&self, path: &str) -> Response {
        let (kind, body) = match path {
            "/" => ("text/html", Ok(include_str!("page/index.html").into())),
            "/page.css" => ("text/css", Ok(include_str!("page/page.css").into())),
            "/page.js" => ("text/javascript", Ok(include_str!("page/page.js").into())),
            "/line.js" => ("text/javascript", Ok(include_str!("page/line.js").into())),
            "/state.json" => ("application/json", self.state().await),
            "/metrics" => ("text/plain; version=0.0.4", self.metrics().await),
            _ => return Response::refusal("404 Not Found", "There are / and /metrics."),
        };
        match body {
            Ok(body) => Response::ok(kind, body),
            Err(error) => Response::refusal("503 Service Unavailable", &error),
        }
    }

    async fn metrics(&self) -> Answer<Arc<str>> {
        let (status, counters) = (self.roles.status().await?, self.roles.counters().await?);
        let handovers = self.roles.handovers().await?.unwrap_or_default();
        Ok(metrics::render(&status, &counters, &handovers).into())
    }

    async fn state(&self) -> Answer<Arc<str>> {
        let mut latest = self.latest.lock().await;
        if let Some((until, state)) = &*latest
            && Instant::now() < *until
        {
            return Ok(state.clone());
        }
        let asked = Instant::now();
        let state = PageState::new(
            self.roles.status().await?.node,
            self.roles.vehicles().await?.unwrap_or_default(),
            self.roles.handovers().await?.unwrap_or_default(),
            self.roles.counters().await?,
            self.settings.show_positions,
        );
        let state = serde_json::to_string(&state).map_err(|error| error.to_string())?;
        let state: Arc<str> = state.into();
        // A large node spends no more than a tenth of its time on the page.
        *latest = Some((
            asked + STATE_LIFETIME.max(asked.elapsed() * 10),
            state.clone(),
        ));
        Ok(state)
    }
}
