//! MIKEY key messages of MBMS and the OMA BCAST Smartcard Profile.
