/** The view of native-helpers/children.c. */
export interface ChildrenHelper {
  /** The id of a child that has ended, which stays a zombie; 0 if there is none. */
  endedChild(): number;
  reapChild(pid: number): boolean;
  /** For the calling thread, and for the threads that it goes on to start. */
  blockChildSignal(blocked: boolean): void;
}
