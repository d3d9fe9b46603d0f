/** The view of native-helpers/session.c. */
export interface SessionHelper {
  /** setsid(2). */
  newSession(): number;
}
