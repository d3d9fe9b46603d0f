import t from 'tap';
import { suspend } from '../../dist/mount/suspension.js';
import { deferred } from '../../dist/support/async.js';

t.test('a request that waits, through a notification, for one that is held back gets to end', async (t) => {
  const steps = [];
  const request = deferred();
  let isNotifying = true;
  const connection = {
    pause: () => request.promise,
    resume() {
      steps.push('resume');
      isNotifying = false;
      request.resolve();
    },
    isNotifying: () => isNotifying,
  };
  const suspension = suspend({
    connection,
    limitMs: Infinity,
    saveAll: async () => steps.push('save') && [],
    confirm: async () => true,
    exit(unsaved) {
      throw Object.assign(new Error('exit'), { unsaved, steps: [...steps] });
    },
  });
  await t.rejects(suspension, { message: 'exit', unsaved: { length: 0 }, steps: ['resume', 'save'] });
});
