/** The tests of a connection again, as on a host without the native helper. */
await import('../fuse/without-helper.js');
await import('./connection.test.js');
