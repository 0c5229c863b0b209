"""Link to MNE's API and render the maths, with no network at build or reading time."""

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

MNE_API = "https://mne.tools/stable/generated"


def link_to_mne(_app, _env, node, content):
    """Resolve ``mne.*`` by the pattern of MNE's addresses, in place of an inventory."""
    name = node["reftarget"]
    if name.startswith(("python:", "numpy:")):  # numpydoc's own links stay plain text
        return nodes.emphasis(text=content.astext().rpartition(":")[2])
    if not name.startswith("mne."):
        return None
    owner = name.rpartition(".")[0]
    is_member = owner.rpartition(".")[2][:1].isupper()
    address = f"{MNE_API}/{owner if is_member else name}.html#{name}"
    return nodes.reference("", "", content, refuri=address, internal=False)


def write_mathml(translator, node):
    block = isinstance(node, nodes.math_block)
    mathml = tex2mathml(node.astext(), as_block=block)
    translator.body.append(f"<p>{mathml}</p>" if block else mathml)
    raise nodes.SkipNode


def setup(app):
    app.connect("missing-reference", link_to_mne)
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
