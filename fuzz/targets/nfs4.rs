#![cfg_attr(fuzzing, no_main)]

helixfs_fuzz::target!(nfs4);
