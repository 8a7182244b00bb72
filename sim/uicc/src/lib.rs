//! A simulated UICC with the MBMS and BCAST key functions.
