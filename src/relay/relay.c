/*
 * Joins this process's descriptors to the scheduler's socket, in the frames of frames.ts.
 * Nix starts one hook per build and waits for it, so this exists only to start faster and smaller than Node.
 * It handles the good case alone. Until the scheduler says "ready", any trouble hands over to the TypeScript relay.
 *
 * usage: drover-relay FALLBACK [ARGUMENT...]
 */
#include <errno.h>
#include <poll.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#define PROTOCOL "1"
#define GREETING_MS 5000
#define HEADER 5
#define CHUNK 65536
enum { INPUT = 0, HELLO = 'H', READY = 'R', EXIT = 'X' };

extern char **environ;
static unsigned char buffer[HEADER + CHUNK];

/* Reads or writes exactly `length` bytes, and says whether it could. */
static int transfer(int fd, void *bytes, size_t length, int writing) {
  for (char *at = bytes; length > 0;) {
    ssize_t done = writing ? write(fd, at, length) : read(fd, at, length);
    if (done < 0 && errno == EAGAIN) poll(&(struct pollfd){fd, writing ? POLLOUT : POLLIN, 0}, 1, -1);
    else if (done > 0) at += done, length -= done;
    else if (done == 0 || errno != EINTR) return 0;
  }
  return 1;
}

static void put_header(int kind, uint32_t length) {
  buffer[0] = kind;
  for (int i = 0; i < 4; i++) buffer[1 + i] = length >> (8 * i);
}

static int read_header(int sock, uint32_t *length) {
  if (!transfer(sock, buffer, HEADER, 0)) return -1;
  *length = buffer[1] | buffer[2] << 8 | buffer[3] << 16 | (uint32_t)buffer[4] << 24;
  return buffer[0];
}

static const char *variable(const char *name) {
  const char *value = getenv(name);
  return value && *value ? value : NULL;
}

/* The same rule as places.ts. */
static int find_socket(char *path, size_t size) {
  const char *base, *rest = "";
  if ((base = variable("DROVER_SOCKET"))) rest = "";
  else if (geteuid() == 0) base = "/run/drover/drover.sock";
  else if ((base = variable("XDG_RUNTIME_DIR"))) rest = "/drover/drover.sock";
  else if ((base = variable("HOME"))) rest = "/.local/state/drover/drover.sock";
  struct stat file;
  return base && (size_t)snprintf(path, size, "%s%s", base, rest) < size && stat(path, &file) == 0 &&
         file.st_uid == geteuid();
}

static int greet(int sock) {
  char parent[24], *hello;
  size_t length;
  snprintf(parent, sizeof parent, "%ld", (long)getppid());
  FILE *fields = open_memstream(&hello, &length);
  if (!fields) return 0;
  for (char **field = (char *[]){PROTOCOL, VERSION, "hook", "native", parent, "", NULL}; *field; field++)
    fprintf(fields, "%s%c", *field, 0);
  for (char **entry = environ; *entry; entry++) fprintf(fields, "%s%c", *entry, 0);
  fclose(fields);
  put_header(HELLO, length);
  uint32_t ignored;
  return transfer(sock, buffer, HEADER, 1) && transfer(sock, hello, length, 1) &&
         poll(&(struct pollfd){sock, POLLIN, 0}, 1, GREETING_MS) == 1 && read_header(sock, &ignored) == READY;
}

/* Returns the exit code that the scheduler asks for, or -1 if it is gone. */
static int relay(int sock) {
  struct pollfd watched[] = {{sock, POLLIN, 0}, {STDIN_FILENO, POLLIN, 0}};
  for (;;) {
    if (poll(watched, 2, -1) < 0) continue;
    if (watched[0].revents) {
      uint32_t length;
      int kind = read_header(sock, &length);
      if (kind < 0 || length > CHUNK || !transfer(sock, buffer, length, 0)) return -1;
      if (kind == EXIT) return buffer[0];
      if (!transfer(kind, buffer, length, 1)) return 1;
    } else {
      ssize_t length = read(STDIN_FILENO, buffer + HEADER, CHUNK);
      if (length < 0 && (errno == EINTR || errno == EAGAIN)) continue;
      put_header(INPUT, length > 0 ? length : 0);
      if (!transfer(sock, buffer, HEADER + (length > 0 ? length : 0), 1) || length <= 0) watched[1].fd = -1;
    }
  }
}

int main(int argc, char **argv) {
  if (argc < 2) return fputs("usage: drover-relay FALLBACK [ARGUMENT...]\n", stderr), 2;
  signal(SIGPIPE, SIG_IGN);
  struct sockaddr_un address = {.sun_family = AF_UNIX};
  int sock = socket(AF_UNIX, SOCK_STREAM, 0);
  if (!find_socket(address.sun_path, sizeof address.sun_path) ||
      connect(sock, (struct sockaddr *)&address, sizeof address) != 0 || !greet(sock)) {
    close(sock);
    execv(argv[1], argv + 1);
    return perror(argv[1]), 1;
  }
  int code = relay(sock);
  if (code >= 0) return code;
  fputs("\n@nix {\"action\":\"msg\",\"level\":0,\"msg\":\"drover: the scheduler went away\"}\n", stderr);
  return 1;
}
