//! Reading what each file of `src/` imports and defines. Code that is only for tests is left out.

use std::{collections::BTreeMap, fs, path::Path};

use syn::{Attribute, Ident, Item, UseTree, visit::Visit};

/// The names from the crate's root to a module or an item.
pub type ModulePath = Vec<String>;

pub struct Source {
    pub files: BTreeMap<ModulePath, SourceFile>,
}

#[derive(Default)]
pub struct SourceFile {
    pub path: String,
    module: ModulePath,
    children: Vec<String>,
    /// Everything of this crate that the file names by a path.
    pub imports: Vec<ModulePath>,
    /// What each name that a `use` brings in stands for.
    aliases: BTreeMap<String, ModulePath>,
    pub types: Vec<DefinedType>,
}

pub struct DefinedType {
    pub name: String,
    pub has_doc: bool,
}

impl Source {
    /// Cargo runs tests in the package's folder.
    pub fn read() -> Self {
        let mut source = Self { files: BTreeMap::new() };
        source.read_folder(Path::new("src"));
        assert!(source.files.len() > 100, "the source was not found");
        source
    }

    fn read_folder(&mut self, folder: &Path) {
        for entry in fs::read_dir(folder).unwrap() {
            let path = entry.unwrap().path();
            if ["tests", "main"].contains(&path.file_stem().unwrap().to_str().unwrap()) {
                continue;
            }
            if path.is_dir() {
                self.read_folder(&path);
            } else {
                let file = SourceFile::read(&path);
                self.files.insert(file.module.clone(), file);
            }
        }
    }

    /// The module in whose file an item is defined, past any re-exports.
    pub fn defining_module(&self, item: &[String]) -> &ModulePath {
        let mut prefixes = (0..=item.len()).rev().map(|length| &item[..length]);
        let file = prefixes.find_map(|prefix| self.files.get(prefix)).unwrap();
        match item[file.module.len()..].split_first() {
            Some((name, rest)) if file.aliases.contains_key(name) => {
                self.defining_module(&[&file.aliases[name], rest].concat())
            }
            _ => &file.module,
        }
    }
}

fn is_for_tests(attributes: &[Attribute]) -> bool {
    attributes.iter().any(|attribute| {
        let list = attribute.meta.require_list();
        list.is_ok_and(|list| list.path.is_ident("cfg") && list.tokens.to_string() == "test")
    })
}

impl SourceFile {
    fn read(path: &Path) -> Self {
        let syntax = syn::parse_file(&fs::read_to_string(path).unwrap())
            .unwrap_or_else(|error| panic!("{path:?}: {error}"));
        let mut file = Self { path: path.display().to_string(), ..Self::default() };
        file.module =
            file.path.trim_end_matches(".rs").split('/').skip(1).map(String::from).collect();
        file.module.pop_if(|last| last == "mod" || last == "lib");

        for item in &syntax.items {
            if let Item::Mod(child) = item {
                file.children.push(child.ident.to_string());
            }
        }

        file.visit_file(&syntax);
        file
    }

    /// `None` for a path that does not lead into this crate.
    fn absolute(&self, path: &[String]) -> Option<ModulePath> {
        let supers = path.iter().take_while(|name| *name == "super").count();
        match &*path[0] {
            "crate" => Some(path[1..].to_vec()),
            "self" => Some([&self.module, &path[1..]].concat()),
            "super" => Some([&self.module[..self.module.len() - supers], &path[supers..]].concat()),
            _ if self.children.contains(&path[0]) => Some([&self.module, path].concat()),
            _ => None,
        }
    }

    fn add_use(&mut self, mut path: ModulePath, tree: &UseTree) {
        let mut alias = None;
        match tree {
            UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.add_use(path, &step.tree);
            }
            UseTree::Group(group) => {
                for branch in &group.items {
                    self.add_use(path.clone(), branch);
                }
                return;
            }
            UseTree::Name(last) => path.push(last.ident.to_string()),
            UseTree::Rename(last) => {
                path.push(last.ident.to_string());
                alias = Some(last.rename.to_string());
            }
            UseTree::Glob(_) => {}
        }

        path.pop_if(|last| last == "self");
        if let Some(import) = self.absolute(&path).filter(|import| !import.is_empty()) {
            self.aliases.insert(alias.unwrap_or(import.last().unwrap().clone()), import.clone());
            self.imports.push(import);
        }
    }

    fn add_type(&mut self, name: &Ident, attributes: &[Attribute]) {
        let has_doc = attributes.iter().any(|attribute| attribute.path().is_ident("doc"));
        self.types.push(DefinedType { name: name.to_string(), has_doc });
    }
}

impl Visit<'_> for SourceFile {
    fn visit_item(&mut self, item: &Item) {
        match item {
            Item::Mod(it) if is_for_tests(&it.attrs) => return,
            Item::Use(it) if is_for_tests(&it.attrs) => return,
            Item::Use(it) => return self.add_use(Vec::new(), &it.tree),
            Item::Struct(it) => self.add_type(&it.ident, &it.attrs),
            Item::Enum(it) => self.add_type(&it.ident, &it.attrs),
            Item::Trait(it) => self.add_type(&it.ident, &it.attrs),
            Item::Type(it) => self.add_type(&it.ident, &it.attrs),
            _ => {}
        }
        syn::visit::visit_item(self, item);
    }

    /// `pub(crate)` and `pub(super)` import nothing.
    fn visit_visibility(&mut self, _: &syn::Visibility) {}

    fn visit_path(&mut self, path: &syn::Path) {
        let names = Vec::from_iter(path.segments.iter().map(|segment| segment.ident.to_string()));
        if names.len() > 1 {
            self.imports.extend(self.absolute(&names));
        }
        syn::visit::visit_path(self, path);
    }
}
