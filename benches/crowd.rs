//! Many clients at once, each with one of the 22 queries.

use std::sync::Barrier;
use std::time::Instant;

use shoal::{Error, Result};

use crate::systems::System;
use crate::tpch_answers::Expected;
use crate::workload::Layout;
use crate::{Options, report};

pub fn run(options: &Options) -> Result<()> {
    let mut postgres = System::postgres(options)?;
    let ask = |query| Ok((query, Expected::ask(&mut postgres.connection, query, options.scale)?));
    let queries = options.chosen_queries().map(ask).collect::<Result<Vec<_>>>()?;
    drop(postgres);
    let shoal = System::shoal(options, Layout::Spread)?;
    let connections = (0..options.clients).map(|_| shoal.another_connection()).collect::<Result<Vec<_>>>()?;

    let (together, started) = (&Barrier::new(options.clients), Instant::now());
    let problems: Vec<String> = std::thread::scope(|threads| {
        let clients = connections.into_iter().zip(queries.iter().cycle()).map(|(mut connection, (query, expected))| {
            threads.spawn(move || {
                together.wait();
                let problem = connection
                    .query(&query.sql(options.scale))
                    .map_or_else(|error| Some(error.message), |it| expected.difference(&it));
                problem.map(|problem| format!("Q{}: {problem}", query.number))
            })
        });
        clients
            .collect::<Vec<_>>()
            .into_iter()
            .filter_map(|client| client.join().unwrap_or(Some("a client panicked".into())))
            .collect()
    });
    problems.iter().for_each(|problem| println!("{problem}"));
    println!(
        "{} of {} clients got the right answer at scale {}, all within {:.1?}.",
        options.clients - problems.len(),
        options.clients,
        options.scale,
        started.elapsed()
    );
    report::memory(&shoal.peak_memory()?);
    if problems.is_empty() { Ok(()) } else { Err(Error::internal("some clients failed")) }
}
