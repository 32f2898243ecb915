/** Who this tab is. Each open tab is another person, and a reopened one is the same again. */

export interface Profile {
  name: string;
  secret: string;
  save(): void;
}

const NAMES = ["Otter", "Heron", "Lynx", "Finch", "Badger", "Ibex", "Marten", "Plover"];

/** Holds the lock for as long as the page lives, if no other tab has it. */
const claim = (name: string): Promise<boolean> =>
  new Promise((resolve) =>
    navigator.locks.request(name, { ifAvailable: true }, (lock) => {
      resolve(lock !== null);
      return lock && new Promise(() => {});
    }),
  );

export async function loadProfile(room: string): Promise<Profile> {
  let place = sessionStorage.getItem(room) ?? `${room} 0`;
  for (let n = 0; !(await claim(place)); n++) place = `${room} ${n}`;
  sessionStorage.setItem(room, place);

  const secret = crypto.randomUUID();
  const profile: Profile = {
    name: `${NAMES[Math.floor(Math.random() * NAMES.length)]} ${10 + Math.floor(Math.random() * 90)}`,
    secret,
    ...JSON.parse(localStorage.getItem(place) ?? "{}"),
    save: () => localStorage.setItem(place, JSON.stringify(profile)),
  };
  profile.save();
  return profile;
}
