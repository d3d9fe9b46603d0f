/** `build.js [mount]`: installs and builds. With `mount`, it first checks that this user can mount. */
import { build, demand, TO_BUILD, TO_MOUNT } from './project.js';

demand(process.argv[2] === 'mount' ? TO_MOUNT : TO_BUILD);
build();
