// Shows each push as a notification. A push names a message, and never holds its text.

self.addEventListener("push", (event) => {
  const { label, user } = event.data.json();
  const title = label.startsWith("dm:") ? `${user} wrote to you` : `${user} wrote in #${label}`;
  // With a tag, a conversation has one notification however often it is pushed.
  event.waitUntil(self.registration.showNotification(title, { tag: label, data: label }));
});

self.addEventListener("notificationclick", (event) => {
  event.notification.close();
  event.waitUntil(self.clients.openWindow(`/#${event.notification.data}`));
});
