//! The read-only status page and the Prometheus metrics, over HTTP.

mod http;
mod metrics;
mod state;

use std::{net::SocketAddr, sync::Arc, thread, time::Duration};

use anyhow::{Context as _, Result};
use serde_json::{Value, json};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::{Mutex, Semaphore, mpsc},
    time::{Instant, sleep, timeout},
};

use self::http::Response;
use super::{
    role::{self, Answer, Handle, Query, Request, Topic},
    roles::Context,
    switchboard::Switchboard,
};
use crate::config::{Config, web::Web};

const CONNECTIONS: usize = 32;
const CONNECTION_TIME: Duration = Duration::from_secs(10);
/// However many browsers look, the roles are asked for the page's state this seldom at most.
const FRESH: Duration = Duration::from_millis(200);

pub fn start(config: &Config, context: &mut Context) -> Result<Handle<Config>> {
    let settings = config.web.clone().unwrap_or_default();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let server = Server {
        listener: runtime.block_on(bind(settings.listen))?,
        site: Site::new(settings, context.switchboard.clone()),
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

struct Server {
    listener: TcpListener,
    site: Arc<Site>,
    served: u64,
    refused: u64,
}

impl Server {
    async fn run(mut self, mut inbox: mpsc::Receiver<Request<Config>>) -> Result<()> {
        let slots = Arc::new(Semaphore::new(CONNECTIONS));
        loop {
            tokio::select! {
                request = inbox.recv() => match request {
                    Some(Request::Query(query, reply)) => drop(reply.send(Ok(self.answer(&query)))),
                    Some(Request::Reload(config, reply)) => {
                        let answer;
                        (self, answer) = self.reload(config.web.unwrap_or_default()).await?;
                        let _ = reply.send(answer);
                    }
                    Some(Request::Stop { .. }) | None => return Ok(()),
                },
                accepted = self.listener.accept() => match accepted {
                    Ok((stream, _)) => self.admit(stream, &slots),
                    // Out of descriptors, most likely: do not spin.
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
        let site = self.site.clone();
        tokio::spawn(async move {
            // A client that is slow or gone harms only itself.
            let _ = timeout(CONNECTION_TIME, site.serve(stream)).await;
            drop(slot);
        });
    }

    fn answer(&self, query: &Query) -> Value {
        match query {
            Query::Show {
                topic: Topic::Status,
            } => json!({"web": {"url": url(&self.listener)}}),
            Query::Show {
                topic: Topic::Counters,
            } => {
                json!({"web": {"accepted": self.served, "too_many_connections": self.refused}})
            }
            _ => json!({}),
        }
    }

    async fn reload(mut self, settings: Web) -> Result<(Self, Answer)> {
        if settings.listen != self.site.settings.listen {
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
        self.site = Site::new(settings, self.site.roles.clone());
        Ok((self, Ok(json!({}))))
    }
}

struct Site {
    settings: Web,
    roles: Switchboard,
    /// The page's state, and until when it serves.
    latest: Mutex<Option<(Instant, Arc<str>)>>,
}

impl Site {
    fn new(settings: Web, roles: Switchboard) -> Arc<Self> {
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

    async fn metrics(&self) -> Result<Arc<str>, String> {
        let show = |topic| self.roles.collect(Query::Show { topic });
        let (status, counters) = (show(Topic::Status).await?, show(Topic::Counters).await?);
        Ok(metrics::render(&status, &counters).into())
    }

    async fn state(&self) -> Result<Arc<str>, String> {
        let mut latest = self.latest.lock().await;
        if let Some((until, state)) = &*latest
            && Instant::now() < *until
        {
            return Ok(state.clone());
        }
        let asked = Instant::now();
        let show = |topic| self.roles.collect(Query::Show { topic });
        let state = state::for_page(
            &show(Topic::Status).await?,
            &show(Topic::Vehicles).await?,
            &show(Topic::Counters).await?,
            self.settings.show_positions,
        );
        let state: Arc<str> = state.to_string().into();
        // A large node spends no more than a tenth of its time on the page.
        *latest = Some((asked + FRESH.max(asked.elapsed() * 10), state.clone()));
        Ok(state)
    }
}
