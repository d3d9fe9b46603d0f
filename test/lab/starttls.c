/*
 * starttls PORT FD PROXY...
 *
 * Answers RFC 9289's probe on PORT, and then gives the socket itself to a TLS
 * proxy, so that nothing of ours copies the traffic. Any other first call is
 * AUTH_TOOWEAK. The proxy is started with FD as its end of a socket pair, on
 * which the connections arrive: HAProxy's `bind sockpair@FD`.
 */
#include <arpa/inet.h>
#include <err.h>
#include <netinet/tcp.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#define LAST_FRAGMENT 0x80000000u
#define COUNT(array) (sizeof(array) / sizeof(*(array)))

enum { MARK, XID, PROCEDURE = 6, FLAVOR, PROBE_WORDS = 11 };
enum { REPLY = 1, ACCEPTED = 0, DENIED = 1, SUCCESS = 0, AUTH_ERROR = 1 };
enum { AUTH_NONE = 0, AUTH_TLS = 7, AUTH_TOOWEAK = 5 };

/* Fills in the record mark. */
static void send_record(int client, uint32_t *words, size_t count)
{
	words[MARK] = LAST_FRAGMENT | 4 * (count - 1);
	for (size_t at = 0; at < count; at++)
		words[at] = htonl(words[at]);
	send(client, words, 4 * count, MSG_NOSIGNAL);
}

static void pass_on(int client, int proxy)
{
	_Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof client)] = { 0 };
	char filler[2] = { 0 };
	struct iovec data = { filler, sizeof filler };
	struct msghdr message = { .msg_iov = &data, .msg_iovlen = 1, .msg_control = control, .msg_controllen = sizeof control };
	struct cmsghdr *rights = CMSG_FIRSTHDR(&message);

	*rights = (struct cmsghdr){ .cmsg_len = CMSG_LEN(sizeof client), .cmsg_level = SOL_SOCKET, .cmsg_type = SCM_RIGHTS };
	memcpy(CMSG_DATA(rights), &client, sizeof client);
	if (sendmsg(proxy, &message, 0) < 0)
		err(1, "passing a connection on");
}

static void serve(int client, int proxy)
{
	uint32_t call[PROBE_WORDS];

	if (recv(client, call, sizeof call, MSG_WAITALL) != sizeof call)
		return;
	for (size_t at = 0; at < COUNT(call); at++)
		call[at] = ntohl(call[at]);

	if (call[MARK] == (LAST_FRAGMENT | (sizeof call - 4)) && call[PROCEDURE] == 0 && call[FLAVOR] == AUTH_TLS) {
		/* The verifier spells STARTTLS. */
		uint32_t consent[] = { 0, call[XID], REPLY, ACCEPTED, AUTH_NONE, 8, 0x53544152, 0x54544c53, SUCCESS };
		send_record(client, consent, COUNT(consent));
		pass_on(client, proxy);
		return;
	}
	uint32_t refusal[] = { 0, call[XID], REPLY, DENIED, AUTH_ERROR, AUTH_TOOWEAK };
	send_record(client, refusal, COUNT(refusal));
	/* Closing with unread input would reset the connection. */
	alarm(1);
	while (read(client, call, sizeof call) > 0)
		;
}

int main(int count, char **words)
{
	if (count < 4)
		errx(2, "usage: starttls PORT FD PROXY...");
	struct sockaddr_in address = { .sin_family = AF_INET, .sin_port = htons(atoi(words[1])) };
	int listener = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0), on = 1, pair[2];

	setsockopt(listener, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
	setsockopt(listener, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
	if (bind(listener, (struct sockaddr *)&address, sizeof address) || listen(listener, 128))
		err(1, "port %s", words[1]);
	if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, pair))
		err(1, "socketpair");

	if (fork() != 0) {
		dup2(pair[1], atoi(words[2]));
		execvp(words[3], words + 3);
		err(1, "%s", words[3]);
	}
	signal(SIGCHLD, SIG_IGN);
	for (;;) {
		int client = accept(listener, NULL, NULL);
		if (client >= 0 && fork() == 0) {
			serve(client, pair[0]);
			return 0;
		}
		close(client);
	}
}
