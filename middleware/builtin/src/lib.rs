//! The middlewares that come with arelay, one to a folder, with its cases. Each reads its options, then rewrites.
//! `policy` has what several of them share.

mod associations;
mod auxiliary;
pub mod cache;
mod default_order;
mod expand_views;
mod guard;
mod ignored_columns;
mod limit;
mod log;
mod lua;
mod mask;
mod policy;
mod prefix_schema;
mod rename_column;
mod replace_table;
mod rewrite;
mod soft_delete;
mod stamp;
mod tenant;
mod upsert;
mod virtual_columns;

use arelay_chain::{Registry, lock};

#[doc(hidden)]
pub use self::policy::{
    column_name::{spelled, spelled_table},
    quoted_option,
};

/// The built-in types. Register your own beside them.
pub fn registry() -> Registry {
    Registry::default()
        .register("associations", associations::Associations::new)
        .register("auxiliary", auxiliary::Auxiliary::new)
        .register("cache", cache::Cache::new)
        .register("default_order", default_order::DefaultOrder::new)
        .register("expand_views", expand_views::ExpandViews::new)
        .register("guard", guard::Guard::new)
        .register("ignored_columns", ignored_columns::IgnoredColumns::new)
        .register("limit", limit::Limit::new)
        .register("log", log::Log::new)
        .register("lua", lua::Script::new)
        .register("mask", mask::Mask::new)
        .register("prefix_schema", prefix_schema::PrefixSchema::new)
        .register("rename_column", rename_column::RenameColumn::new)
        .register("replace_table", replace_table::ReplaceTable::new)
        .register("rewrite", rewrite::Rewrite::new)
        .register("soft_delete", soft_delete::SoftDelete::new)
        .register("stamp", stamp::Stamp::new)
        .register("tenant", tenant::Tenant::new)
        .register("upsert", upsert::Upsert::new)
        .register("virtual_columns", virtual_columns::VirtualColumns::new)
}
