//! Puts a shared plan that is read once in its reader's place, and drops those that are not read.
//!
//! Afterwards, a shared plan reads only those before it.

use crate::plan::{Op, Plan, Query};

fn count_reads(plan: &Plan, shared: &[Plan], reads: &mut [usize]) {
    plan.visit(&mut |plan| {
        if let Op::Shared { source, .. } = plan.op {
            reads[source] += 1;
            if reads[source] == 1 {
                count_reads(&shared[source], shared, reads);
            }
        }
    });
}

struct Inliner {
    waiting: Vec<Plan>,
    stays: Vec<bool>,
    positions: Vec<Option<usize>>,
    kept: Vec<Plan>,
}

impl Inliner {
    fn inline(&mut self, plan: &mut Plan) {
        plan.visit_mut(&mut |reader| {
            let Op::Shared { source, columns } = &mut reader.op else { return };
            if let Some(position) = self.positions[*source] {
                *source = position;
                return;
            }
            let mut body = std::mem::take(&mut self.waiting[*source]);
            self.inline(&mut body);
            if self.stays[*source] {
                self.positions[*source] = Some(self.kept.len());
                *source = self.kept.len();
                self.kept.push(body);
            } else {
                *reader = body.project(columns.iter().map(|(here, there)| (here.clone(), there.expr())).collect());
            }
        });
    }
}

pub fn inline_shared(query: &mut Query) {
    let mut reads = vec![0; query.shared.len()];
    count_reads(&query.root, &query.shared, &mut reads);
    let stays = reads.iter().enumerate().map(|(at, reads)| *reads > 1 || query.fenced.contains(&at)).collect();
    let mut inliner = Inliner {
        waiting: std::mem::take(&mut query.shared),
        stays,
        positions: vec![None; reads.len()],
        kept: Vec::new(),
    };
    inliner.inline(&mut query.root);
    for marked in [&mut query.fenced, &mut query.barriers] {
        *marked = marked.iter().filter_map(|at| inliner.positions[*at]).collect();
    }
    query.shared = inliner.kept;
}
