//! What the policies share.

pub mod blind_spots;
pub mod cascade;
pub mod column_name;
pub mod current_row;
pub mod row_check;
pub mod scoped;
pub mod snippet;
