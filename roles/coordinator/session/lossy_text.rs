//! Keeps values that travel as text from changing on their way.
//!
//! Shards print in the session's style. With few float digits, or with time zones as abbreviations, that text
//! may not read back as the same value. The floor gathers in an exact style, so such statements go there.

use shoal::plan::dataflow::Dataflow;
use shoal::plan::{Expr, Function, Op, Plan};
use shoal::types::text::TextStyle;
use shoal::types::{Kind, Type};
use shoal::{Error, Result};

/// With their arrays, the built-in types that hold floats or time zones and that a plan may carry as text.
const INEXACT: [&str; 9] = ["point", "line", "lseg", "box", "path", "polygon", "circle", "tstzrange", "tstzmultirange"];

fn may_change(ty: &Type) -> bool {
    ty.kind() == Kind::Spelled || INEXACT.contains(&ty.name().trim_end_matches("[]"))
}

fn reads_text_back(plan: &Plan) -> bool {
    let parses = |expr: &Expr| match expr {
        Expr::Call(call) if matches!(call.function, Function::Cast(_)) => {
            may_change(&call.ty) && matches!(&call.args[..], [Expr::Column(text)] if text.ty.kind() == Kind::Text)
        }
        _ => false,
    };
    plan.contains(&|op| match op {
        Op::Sql(fragment) => reads_text_back(&fragment.plan),
        Op::Input { columns, .. } => columns.iter().any(|column| column.ty.kind() == Kind::Spelled),
        op => op.exprs().into_iter().any(|expr| expr.contains(&mut { parses })),
    })
}

pub fn check(dataflow: &Dataflow, style: TextStyle) -> Result<()> {
    if !style.is_exact() && dataflow.stages.iter().any(|stage| reads_text_back(&stage.plan)) {
        return Err(Error::unsupported("a value could change as text under this DateStyle or extra_float_digits"));
    }
    Ok(())
}
