//! Whole services through the simulated card, from memory, folders and loopback servers.

mod addressing;
mod broadcast;
mod gateway;
mod http;
mod library;
mod live;
mod protections;
mod recording;
mod sea;
mod server;
mod subscription;
mod support;
mod synthetic;
