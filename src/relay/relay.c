/*
 * Joins this process's descriptors to the scheduler's socket, in the frames of frames.ts.
 * Nix starts one hook per build and waits for it, so this exists only to start faster and smaller than Node.
 * Until a scheduler says "ready", any trouble hands over to the TypeScript relay. If the scheduler dies later, this
 * repeats Nix's request to its successor, as hook-transcript.ts describes. It needs POSIX, and Linux for one extra.
 *
 * usage: drover-relay DROVER-HOOK --node
 */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <unistd.h>

#ifdef __APPLE__
#define SYSTEM_SOCKET "/var/run/drover/drover.sock"
#else
#define SYSTEM_SOCKET "/run/drover/drover.sock"
#endif

#define PROTOCOL "1"
#define GREETING_MS 5000
#define PARENT_CHECK_MS 1000
#define MAX_RESUMES 30
/* A successor is looked for this often, and started after so many tries. */
#define RETRY_MS 100
#define TRIES_BEFORE_START 15
#define MAX_TRIES 600
#define MAX_FILE_LIMIT 65536
#define HEADER 5
#define CHUNK 65536
enum { INPUT = 0, HELLO = 'H', READY = 'R', RAISE_FILE_LIMIT = 'L', CHECKPOINT = 'C', EXIT = 'X' };

extern char **environ;
static unsigned char buffer[HEADER + CHUNK];
static struct sockaddr_un address = {.sun_family = AF_UNIX};
static pid_t parent;

/* What Nix has sent. Its first `answered` bytes are the settings and the first offer, once that has been turned down. */
static struct { unsigned char *bytes; size_t length, answered; int accepted, ended; } transcript;

/* The latest checkpoint, which says how much of the build's log Nix has had. Only a scheduler reads it. */
static char notes[256];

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

static int send_frame(int sock, int kind, void *payload, uint32_t length) {
  unsigned char header[HEADER] = {kind, length, length >> 8, length >> 16, length >> 24};
  if (length > CHUNK) return transfer(sock, header, HEADER, 1) && transfer(sock, payload, length, 1);
  memmove(buffer + HEADER, payload, length);
  memcpy(buffer, header, HEADER);
  return transfer(sock, buffer, HEADER + length, 1);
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

/* The same rule as paths.ts. */
static int find_socket(char *path, size_t size) {
  const char *base, *rest = "";
  if ((base = variable("DROVER_SOCKET"))) rest = "";
  else if (geteuid() == 0) base = SYSTEM_SOCKET;
  else if ((base = variable("XDG_RUNTIME_DIR"))) rest = "/drover/drover.sock";
  else if ((base = variable("HOME"))) rest = "/.local/state/drover/drover.sock";
  return base && (size_t)snprintf(path, size, "%s%s", base, rest) < size;
}

static int greet(int sock, const char *service, const char *name) {
  char *hello;
  size_t length;
  struct rlimit files;
  FILE *fields = open_memstream(&hello, &length);
  if (!fields || getrlimit(RLIMIT_NOFILE, &files) != 0) return 0;
  fprintf(fields, "%s%c%s%c%s%cnative%c%ld%c%s%c", PROTOCOL, 0, VERSION, 0, service, 0, 0, (long)parent, 0, name, 0);
  for (char **entry = environ; *entry; entry++) fprintf(fields, "%s%c", *entry, 0);
  fprintf(fields, "DROVER_FILE_LIMIT=%llu%c", (unsigned long long)files.rlim_cur, 0);
  fprintf(fields, "DROVER_NOTES=%s%c", notes, 0);
  fclose(fields);
  int sent = send_frame(sock, HELLO, hello, length);
  free(hello);
  uint32_t ignored;
  return sent && poll(&(struct pollfd){sock, POLLIN, 0}, 1, GREETING_MS) == 1 && read_header(sock, &ignored) == READY;
}

/* Returns a socket on which a scheduler of our own user is ready, or -1. */
static int dial(const char *service, const char *name) {
  struct stat file;
  if (stat(address.sun_path, &file) != 0 || file.st_uid != geteuid()) return -1;
  int sock = socket(AF_UNIX, SOCK_STREAM, 0);
  if (connect(sock, (struct sockaddr *)&address, sizeof address) == 0 && greet(sock, service, name)) return sock;
  close(sock);
  return -1;
}

/* Nix blocks until its offer is answered, so a refusal settles all that it has sent. */
static void note_reply(size_t length) {
  if (transcript.accepted || length < 8 || memcmp(buffer, "# ", 2) != 0) return;
  if (memcmp(buffer, "# accept", 8) == 0) transcript.accepted = 1;
  else if (transcript.answered == 0) transcript.answered = transcript.length;
  else transcript.length = transcript.answered;
}

static void raise_parent_file_limit(void) {
#if defined(__linux__) && !defined(__APPLE__)
  struct rlimit files;
  if (prlimit(parent, RLIMIT_NOFILE, NULL, &files) != 0 || files.rlim_cur >= MAX_FILE_LIMIT) return;
  files.rlim_cur = files.rlim_max < MAX_FILE_LIMIT ? files.rlim_max : MAX_FILE_LIMIT;
  prlimit(parent, RLIMIT_NOFILE, &files, NULL);
#endif
}

static void forward_input(int sock) {
  ssize_t length = read(STDIN_FILENO, buffer + HEADER, CHUNK);
  if (length < 0 && (errno == EINTR || errno == EAGAIN)) return;
  if (length <= 0) transcript.ended = 1, length = 0;
  if (!(transcript.bytes = realloc(transcript.bytes, transcript.length + length + 1))) exit(1);
  memcpy(transcript.bytes + transcript.length, buffer + HEADER, length);
  transcript.length += length;
  send_frame(sock, INPUT, buffer + HEADER, length);
}

/* Returns the exit code that the scheduler asks for, or -1 if it is gone. */
static int relay(int sock) {
  for (;;) {
    struct pollfd watched[] = {{sock, POLLIN, 0}, {transcript.ended ? -1 : STDIN_FILENO, POLLIN, 0}};
    int ready = poll(watched, 2, PARENT_CHECK_MS);
    /* Only Linux kills a hook whose Nix has died. */
    if (ready == 0 && getppid() != parent) return 1;
    if (ready <= 0) continue;
    if (!watched[0].revents) {
      forward_input(sock);
      continue;
    }
    uint32_t length;
    int kind = read_header(sock, &length);
    if (kind < 0 || length > CHUNK || !transfer(sock, buffer, length, 0)) return -1;
    if (kind == EXIT) return buffer[0];
    if (kind == STDERR_FILENO) note_reply(length);
    if (kind == RAISE_FILE_LIMIT) raise_parent_file_limit();
    else if (kind == CHECKPOINT) snprintf(notes, sizeof notes, "%.*s", (int)length, (char *)buffer);
    else if (!transfer(kind, buffer, length, 1)) return 1;
  }
}

/* Runs the TypeScript code that starts a scheduler, unless another hook is doing so. Returns false if that failed. */
static int start_scheduler(char *hook) {
  char path[sizeof address.sun_path + 8];
  snprintf(path, sizeof path, "%s.start", address.sun_path);
  int status = 0, lock = open(path, O_RDWR | O_CREAT | O_CLOEXEC | O_NOFOLLOW, 0600);
  if (lock < 0 || lockf(lock, F_TLOCK, 0) == 0) {
    pid_t child = fork();
    if (child == 0) execl(hook, hook, "--start", (char *)NULL), _exit(1);
    if (child > 0) waitpid(child, &status, 0);
  }
  close(lock);
  return status == 0;
}

/* Returns the socket of a successor that has been sent the transcript, or -1. */
static int resume(char *hook) {
  char state[8];
  snprintf(state, sizeof state, "%d %d", transcript.answered > 0, transcript.accepted);
  for (int tries = 1; tries <= MAX_TRIES && getppid() == parent; tries++) {
    int sock = dial("resume", state);
    if (sock >= 0) {
      for (size_t at = 0; at < transcript.length; at += CHUNK)
        send_frame(sock, INPUT, transcript.bytes + at, transcript.length - at < CHUNK ? transcript.length - at : CHUNK);
      if (transcript.ended) send_frame(sock, INPUT, buffer, 0);
      return sock;
    }
    if (tries % TRIES_BEFORE_START != 0) poll(NULL, 0, RETRY_MS);
    else if (!start_scheduler(hook)) break;
  }
  return -1;
}

int main(int argc, char **argv) {
  if (argc < 2) return fputs("usage: drover-relay DROVER-HOOK --node\n", stderr), 2;
  signal(SIGPIPE, SIG_IGN);
  parent = getppid();
  int sock = find_socket(address.sun_path, sizeof address.sun_path) ? dial("hook", "") : -1;
  if (sock < 0) return execv(argv[1], argv + 1), perror(argv[1]), 1;
  for (int resumes = 0; sock >= 0; resumes++) {
    int code = relay(sock);
    if (code >= 0) return code;
    close(sock);
    /* The scheduler may have died in the middle of a line. */
    fputs("\n", stderr);
    sock = resumes < MAX_RESUMES ? resume(argv[1]) : -1;
  }
  fputs("@nix {\"action\":\"msg\",\"level\":0,\"msg\":\"drover: the scheduler went away, and none took over\"}\n", stderr);
  return 1;
}
