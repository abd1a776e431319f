//! The eight tables, and the two ways to lay them out over workers.

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Layout {
    /// The six large tables are hashed by the first column of their key
    Spread,
    /// lineitem and orders are hashed by order key, and the rest is copied to every worker
    Tuned,
}

pub struct Table {
    pub name: &'static str,
    pub key: &'static [&'static str],
    /// Definitions, separated by semicolons.
    columns: &'static str,
}

pub const INDEXES: [&str; 2] = [
    "CREATE INDEX lineitem_part_supplier ON lineitem (l_partkey, l_suppkey)",
    "CREATE INDEX orders_customer ON orders (o_custkey)",
];

pub const REGION: Table = Table {
    name: "region",
    key: &["r_regionkey"],
    columns: "r_regionkey integer; r_name char(25); r_comment varchar(152)",
};

pub const NATION: Table = Table {
    name: "nation",
    key: &["n_nationkey"],
    columns: "n_nationkey integer; n_name char(25); n_regionkey integer; n_comment varchar(152)",
};

pub const SUPPLIER: Table = Table {
    name: "supplier",
    key: &["s_suppkey"],
    columns: "s_suppkey integer; s_name char(25); s_address varchar(40); s_nationkey integer; s_phone char(15); \
              s_acctbal numeric(15,2); s_comment varchar(101)",
};

pub const CUSTOMER: Table = Table {
    name: "customer",
    key: &["c_custkey"],
    columns: "c_custkey integer; c_name varchar(25); c_address varchar(40); c_nationkey integer; c_phone char(15); \
              c_acctbal numeric(15,2); c_mktsegment char(10); c_comment varchar(117)",
};

pub const PART: Table = Table {
    name: "part",
    key: &["p_partkey"],
    columns: "p_partkey integer; p_name varchar(55); p_mfgr char(25); p_brand char(10); p_type varchar(25); \
              p_size integer; p_container char(10); p_retailprice numeric(15,2); p_comment varchar(23)",
};

pub const PARTSUPP: Table = Table {
    name: "partsupp",
    key: &["ps_partkey", "ps_suppkey"],
    columns: "ps_partkey integer; ps_suppkey integer; ps_availqty integer; ps_supplycost numeric(15,2); \
              ps_comment varchar(199)",
};

pub const ORDERS: Table = Table {
    name: "orders",
    key: &["o_orderkey"],
    columns: "o_orderkey bigint; o_custkey integer; o_orderstatus char(1); o_totalprice numeric(15,2); \
              o_orderdate date; o_orderpriority char(15); o_clerk char(15); o_shippriority integer; \
              o_comment varchar(79)",
};

pub const LINEITEM: Table = Table {
    name: "lineitem",
    key: &["l_orderkey", "l_linenumber"],
    columns: "l_orderkey bigint; l_partkey integer; l_suppkey integer; l_linenumber integer; \
              l_quantity numeric(15,2); l_extendedprice numeric(15,2); l_discount numeric(15,2); \
              l_tax numeric(15,2); l_returnflag char(1); l_linestatus char(1); l_shipdate date; l_commitdate date; \
              l_receiptdate date; l_shipinstruct char(25); l_shipmode char(10); l_comment varchar(44)",
};

pub const TABLES: [Table; 8] = [REGION, NATION, SUPPLIER, CUSTOMER, PART, PARTSUPP, ORDERS, LINEITEM];

impl Table {
    pub fn create(&self) -> String {
        format!("CREATE TABLE {} ({} NOT NULL)", self.name, self.columns.replace(';', " NOT NULL,"))
    }

    pub fn is_hashed(&self, layout: Layout) -> bool {
        match layout {
            Layout::Spread => !matches!(self.name, "region" | "nation"),
            Layout::Tuned => matches!(self.name, "orders" | "lineitem"),
        }
    }

    pub fn distribute(&self, layout: Layout) -> String {
        if self.is_hashed(layout) {
            format!("SELECT create_distributed_table('{}', '{}')", self.name, self.key[0])
        } else {
            format!("SELECT create_reference_table('{}')", self.name)
        }
    }

    pub fn add_primary_key(&self) -> String {
        format!("ALTER TABLE {} ADD PRIMARY KEY ({})", self.name, self.key.join(", "))
    }
}
