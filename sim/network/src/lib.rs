//! A simulated BSF, key issuer and STKM server.
