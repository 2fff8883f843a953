// Version 1.6.0, which has types of its own, crashes Node 20.
declare module "fs-native-extensions" {
  export function tryLock(descriptor: number, options: { shared: boolean }): boolean;
}
