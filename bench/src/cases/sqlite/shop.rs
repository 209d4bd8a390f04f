//! A shop's database, and the work that is done on it.

use anyhow::Result;
use fastrand::Rng;
use rusqlite::Connection;

use crate::keys;

const CUSTOMERS: u32 = 150_000;
const ITEMS: u32 = 100_000;
const ORDERS: u32 = 500_000;
/// A load commits this many times, each time with its share of every table.
pub const BATCHES: usize = 100;
pub const ROWS: usize = (CUSTOMERS + ITEMS + ORDERS) as usize;
/// Half a page, so the scan and the point reads ask for pages at rates of the same order.
const SCANNED_ROWS_PER_READ: usize = 20;
const ITEMS_PER_ORDER: usize = 3;

pub const SCHEMA: &str = "
    create table customers(id integer primary key, balance integer, profile text);
    create table items(id integer primary key, price integer, stock integer, description text);
    create table orders(id integer primary key, customer integer, item integer, note text);
    create index orders_by_customer on orders(customer);";

/// Customers and items are asked for with Zipf 0.99, and the popular ones are scattered.
pub struct Shop {
    customers: Vec<u32>,
    items: Vec<u32>,
}

impl Shop {
    pub fn new(steps: usize) -> Shop {
        let mut items = keys::zipf(ITEMS.into(), steps * ITEMS_PER_ORDER);
        // Both sequences have one seed, which would pair popular items with popular customers.
        items.reverse();
        Shop {
            customers: keys::zipf(CUSTOMERS.into(), steps),
            items,
        }
    }

    /// One transaction of the mix. Like the other steps, it returns a sum of what it read.
    pub fn transact(&self, db: &Connection, step: usize) -> Result<i64> {
        let customer = self.customers[step];
        let items = &self.items[step * ITEMS_PER_ORDER..][..ITEMS_PER_ORDER];
        let number = |sql, key: u32| -> Result<i64> {
            Ok(db.prepare_cached(sql)?.query_row([key], |row| row.get(0))?)
        };
        let kind = Rng::with_seed(step as u64).u8(..100);
        let begin = if kind < 50 {
            "begin immediate"
        } else {
            "begin"
        };
        db.prepare_cached(begin)?.execute([])?;
        let mut sum = number("select balance from customers where id = ?", customer)?;
        let charge = "update customers set balance = balance + ? where id = ?";
        match kind {
            // An order
            0..30 => {
                let mut total = 0;
                for &item in items {
                    total += number("select price from items where id = ?", item)?;
                    db.prepare_cached("update items set stock = stock - 1 where id = ?")?
                        .execute([item])?;
                    add_order(db, customer, item)?;
                }
                db.prepare_cached(charge)?.execute((total, customer))?;
            }
            // A payment
            30..50 => drop(db.prepare_cached(charge)?.execute((-100, customer))?),
            // A look at the last orders
            50..70 => {
                let last = "select coalesce(sum(item), 0) from
                    (select item from orders where customer = ? order by id desc limit 3)";
                sum += number(last, customer)?;
            }
            // Browsing
            _ => {
                for &item in items {
                    sum += number("select stock from items where id = ?", item)?;
                }
            }
        }
        db.prepare_cached("commit")?.execute([])?;
        Ok(sum)
    }

    /// Looks up a customer, and takes a report that scans the orders a little further.
    pub fn read_beside_scan(&self, db: &Connection, step: usize, report: usize) -> Result<i64> {
        let mut look_up = db.prepare_cached("select balance from customers where id = ?")?;
        let balance: i64 = look_up.query_row([self.customers[step]], |row| row.get(0))?;
        let first = (report * SCANNED_ROWS_PER_READ % ORDERS as usize) as u32 + 1;
        let mut scan =
            db.prepare_cached("select sum(item) from orders where id >= ? and id < ?")?;
        let range = [first, first + SCANNED_ROWS_PER_READ as u32];
        Ok(balance + scan.query_row(range, |row| row.get::<_, i64>(0))?)
    }
}

/// The steps in which a report scans all of the orders.
pub const STEPS_PER_SCAN: usize = ORDERS as usize / SCANNED_ROWS_PER_READ;

fn add_order(db: &Connection, customer: u32, item: u32) -> Result<usize> {
    let add = "insert into orders values (null, ?1, ?2, printf('%080d', ?2))";
    Ok(db.prepare_cached(add)?.execute([customer, item])?)
}

pub fn load_batch(db: &Connection, batch: usize) -> Result<i64> {
    let mut random = Rng::with_seed(batch as u64);
    let share = |rows: u32| {
        rows / BATCHES as u32 * batch as u32..rows / BATCHES as u32 * (batch as u32 + 1)
    };
    db.execute_batch("begin immediate")?;
    let mut add =
        db.prepare_cached("insert into customers values (?1, ?2, printf('%0420d', ?1))")?;
    for id in share(CUSTOMERS) {
        add.execute([id, random.u32(..1000)])?;
    }
    let mut add =
        db.prepare_cached("insert into items values (?1, ?2, 1000, printf('%0380d', ?1))")?;
    for id in share(ITEMS) {
        add.execute([id, random.u32(1..1000)])?;
    }
    for _ in share(ORDERS) {
        add_order(db, random.u32(..CUSTOMERS), random.u32(..ITEMS))?;
    }
    db.execute_batch("commit")?;
    Ok(0)
}
