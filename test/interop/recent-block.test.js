/** The tests of the block layout, against the server of Linux 6.12. */
import { labChoice } from '../support/lab.js';

labChoice.isRecent = true;
await import('./block-devices.test.js');
